"""Preprocessing of an AnnData."""

from ._correction.api import correct_batches
from ._ddc.api import impute
from ._outliers.api import pp_fillna as fillna
from ._prepare.api import pp_prepare as prepare
from ._wrapping import pp_wrap as wrap

__all__ = ["correct_batches", "fillna", "impute", "prepare", "wrap"]
