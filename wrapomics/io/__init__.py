"""Files to AnnData, and back."""

from ._5_writing.stores import write
from ._read import read

__all__ = ["read", "write"]
