"""Preprocessing of an AnnData."""

from ._impute import impute
from ._wrap import wrap

__all__ = ["impute", "wrap"]
