"""Tools on an AnnData."""

from ._coexpression import coexpression
from ._ddc import ddc, fastddc
from ._pca import pca

__all__ = ["coexpression", "ddc", "fastddc", "pca"]
