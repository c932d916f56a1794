"""Files to AnnData, and back."""

from ._read import read
from ._write.stores import write

__all__ = ["read", "write"]
