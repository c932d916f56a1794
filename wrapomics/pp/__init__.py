"""Preprocessing of an AnnData."""

from ._fillna import fillna
from ._impute import impute
from ._wrap import wrap

__all__ = ["fillna", "impute", "wrap"]
