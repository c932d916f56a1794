"""Find each variable's most correlated variables, exactly or through annoy."""

from .choice import SEARCHES, Found, find_neighbors
from .measures import ClassicMeasure, wrapped_measure

__all__ = ["SEARCHES", "ClassicMeasure", "Found", "find_neighbors", "wrapped_measure"]
