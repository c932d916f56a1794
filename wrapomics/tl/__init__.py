"""Tools on an AnnData."""

from ._coexpression import coexpression
from ._ddc import ddc, fastddc

__all__ = ["coexpression", "ddc", "fastddc"]
