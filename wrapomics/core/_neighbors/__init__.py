"""Find each variable's most correlated variables, exactly or through annoy (section 5.4 of the paper).

For centred columns of length 1, |u - v|² = 2 - 2r. The largest |r| are therefore the nearest neighbours among the
columns and their negatives.
"""

from .api import Neighbors
from .measures import ClassicCorrelation, wrapped_correlation
from .search import KNNResult, find_neighbors

# Pickles of format 1 look for `Neighbors` here.
__all__ = ["ClassicCorrelation", "KNNResult", "Neighbors", "find_neighbors", "wrapped_correlation"]
