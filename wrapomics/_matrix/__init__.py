"""Every kind of matrix behind one interface. No other code asks which kind it has."""

from .base import Matrix
from .convert import as_matrix, as_rows, is_lazy, paired
from .in_memory import sparse_values
from .labels import Labels
from .on_disk import lazily

__all__ = ["Labels", "Matrix", "as_matrix", "as_rows", "is_lazy", "lazily", "paired", "sparse_values"]
