"""Plots. Matplotlib is loaded when the first one is drawn."""

from ._cellmap import cellmap
from ._scores import outlier_scores

__all__ = ["cellmap", "outlier_scores"]
