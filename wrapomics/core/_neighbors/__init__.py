"""Find each variable's most correlated variables, exactly or through annoy."""

from .measures import ClassicMeasure, wrapped_measure
from .search import SEARCHES, Found, find_neighbors

__all__ = ["SEARCHES", "ClassicMeasure", "Found", "find_neighbors", "wrapped_measure"]
