"""Fast robust correlation and outlier detection for pandas and scanpy.

Throughout, samples are rows, and a *cell* is one entry of the matrix.
"""

import importlib as _importlib
import typing as _typing

from . import accessor, datasets, get, pl, pp, theory, tl, transforms
from ._format1 import register_old_modules as _register_old_modules
from ._runtime.messages import WrapomicsWarning
from ._study import ScanResult, scan
from ._version import __version__
from .core._cells.api import ddc, fastddc
from .core._cells.results import DDCModel, DDCResult
from .core._cohort.api import fillna, outliers
from .core._cohort.results import OutlierModel, OutlierResult
from .core._components.cca import CCAResult, cca
from .core._components.pca import PCAResult, pca
from .core._correlation.api import CorrResult, corr, cov
from .core._correlation.distance import DcorResult, dcor, dcor_test
from .core._correlation.precision import mahalanobis, precision
from .core._modules.results import Modules
from .core._neighbors.api import Neighbors, neighbors
from .core._scaling.api import loc_scale, wrap
from .io import read, write
from .io._modules import write_modules

if _typing.TYPE_CHECKING:
    from . import estimators

__all__ = [
    "CCAResult",
    "CorrResult",
    "DDCModel",
    "DDCResult",
    "DcorResult",
    "Modules",
    "Neighbors",
    "OutlierModel",
    "OutlierResult",
    "PCAResult",
    "ScanResult",
    "WrapomicsWarning",
    "__version__",
    "accessor",
    "cca",
    "corr",
    "cov",
    "datasets",
    "dcor",
    "dcor_test",
    "ddc",
    "estimators",
    "fastddc",
    "fillna",
    "get",
    "loc_scale",
    "mahalanobis",
    "neighbors",
    "outliers",
    "pca",
    "pl",
    "pp",
    "precision",
    "read",
    "scan",
    "theory",
    "tl",
    "transforms",
    "wrap",
    "write",
    "write_modules",
]


_register_old_modules()


def __getattr__(name: str) -> _typing.Any:
    if name == "estimators":  # scikit-learn takes a second to import
        return _importlib.import_module(".estimators", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
