"""Plots. Matplotlib is loaded when the first one is drawn."""

from ._batch import batch_effects
from ._cellmap import cellmap
from ._pairs import corr, scatter
from ._scores import outlier_scores
from ._transforms import transforms

__all__ = ["batch_effects", "cellmap", "corr", "outlier_scores", "scatter", "transforms"]
