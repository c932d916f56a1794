"""Every kind of matrix behind one interface. No other code asks which kind it has."""

from .base import Matrix
from .convert import as_matrix, as_rows, paired
from .labels import Labels
from .sparse import sparse_cells

__all__ = ["Labels", "Matrix", "as_matrix", "as_rows", "paired", "sparse_cells"]
