"""Find each variable's most correlated variables, exactly or through annoy."""

from .measures import ClassicCorrelation, wrapped_correlation
from .search import KNNResult, find_neighbors

__all__ = ["ClassicCorrelation", "KNNResult", "find_neighbors", "wrapped_correlation"]
