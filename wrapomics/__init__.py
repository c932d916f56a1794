"""Fast robust correlation and outlier detection for pandas and scanpy.

Throughout, samples are rows, and a *cell* is one entry of the matrix.
"""

from . import accessor, datasets, get, pl, pp, tl, transforms
from ._runtime.notices import WrapomicsWarning
from ._version import __version__
from .core._corr import corr, cov
from .core._ddc.api import ddc, fastddc
from .core._ddc.results import DDCModel, DDCResult
from .core._neighbors import Neighbors, neighbors
from .core._wrap import loc_scale, wrap

__all__ = [
    "DDCModel",
    "DDCResult",
    "Neighbors",
    "WrapomicsWarning",
    "__version__",
    "accessor",
    "corr",
    "cov",
    "datasets",
    "ddc",
    "fastddc",
    "get",
    "loc_scale",
    "neighbors",
    "pl",
    "pp",
    "tl",
    "transforms",
    "wrap",
]
