"""Plots. Matplotlib is loaded when the first one is drawn."""

from ._cellmap import cellmap
from ._pairs import corr, scatter
from ._scores import outlier_scores
from ._transforms import transforms

__all__ = ["cellmap", "corr", "outlier_scores", "scatter", "transforms"]
