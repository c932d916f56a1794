"""Preprocessing of an AnnData."""

from ._correct import correct_batches
from ._fillna import fillna
from ._impute import impute
from ._prepare import prepare
from ._wrap import wrap

__all__ = ["correct_batches", "fillna", "impute", "prepare", "wrap"]
