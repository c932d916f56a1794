"""Fast robust correlation and outlier detection for pandas and scanpy.

Throughout, samples are rows, and a *cell* is one entry of the matrix.
"""

import importlib as _importlib
import typing as _typing

from ._format1 import register_old_modules as _register_old_modules
from ._registering import register_accessors as _register_accessors
from ._runtime.garbage import without_collection as _without_collection
from ._runtime.messages import WrapomicsWarning
from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import accessor, datasets, estimators, get, pl, pp, theory, tl, transforms
    from ._scan.api import ScanResult, scan
    from .core._cellmcd.api import CellMCDResult, cellmcd
    from .core._components.cca import CCAResult, cca
    from .core._components.pca import PCAResult, pca
    from .core._correlation.api import CorrResult, corr, cov
    from .core._correlation.distance import DcorResult, dcor, dcor_test
    from .core._correlation.precision import mahalanobis, precision
    from .core._fastddc.api import ddc, fastddc
    from .core._fastddc.results import DDCModel, DDCResult
    from .core._macropca.api import MacroPCAResult, macropca
    from .core._modules.api import modules
    from .core._modules.results import Modules
    from .core._neighbors.api import Neighbors, neighbors
    from .core._outliers.api import fillna, outliers
    from .core._outliers.results import OutlierModel, OutlierResult
    from .core._power_transform.api import PowerResult, power_transform
    from .core._wrapping import loc_scale, wrap
    from .io import read, write
    from .io._write.modules import write_modules

__all__ = [
    "CCAResult",
    "CellMCDResult",
    "CorrResult",
    "DDCModel",
    "DDCResult",
    "DcorResult",
    "MacroPCAResult",
    "Modules",
    "Neighbors",
    "OutlierModel",
    "OutlierResult",
    "PCAResult",
    "PowerResult",
    "ScanResult",
    "WrapomicsWarning",
    "__version__",
    "accessor",
    "cca",
    "cellmcd",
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
    "macropca",
    "mahalanobis",
    "modules",
    "neighbors",
    "outliers",
    "pca",
    "pl",
    "power_transform",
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

# Modules are imported on first use: Numba, anndata and scikit-learn take seconds, which ``--help`` should not wait for.
_NAMES_BY_MODULE = {
    "._scan.api": ("ScanResult", "scan"),
    ".core._fastddc.api": ("ddc", "fastddc"),
    ".core._fastddc.results": ("DDCModel", "DDCResult"),
    ".core._cellmcd.api": ("CellMCDResult", "cellmcd"),
    ".core._macropca.api": ("MacroPCAResult", "macropca"),
    ".core._power_transform.api": ("PowerResult", "power_transform"),
    ".core._outliers.api": ("fillna", "outliers"),
    ".core._outliers.results": ("OutlierModel", "OutlierResult"),
    ".core._components.cca": ("CCAResult", "cca"),
    ".core._components.pca": ("PCAResult", "pca"),
    ".core._correlation.api": ("CorrResult", "corr", "cov"),
    ".core._correlation.distance": ("DcorResult", "dcor", "dcor_test"),
    ".core._correlation.precision": ("mahalanobis", "precision"),
    ".core._modules.api": ("modules",),
    ".core._modules.results": ("Modules",),
    ".core._neighbors.api": ("Neighbors", "neighbors"),
    ".core._wrapping": ("loc_scale", "wrap"),
    ".io": ("read", "write"),
    ".io._write.modules": ("write_modules",),
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

_register_accessors()
_register_old_modules()

if not _typing.TYPE_CHECKING:  # a type checker would take any name for valid

    def __getattr__(name: str) -> _typing.Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _without_collection():
            module = _importlib.import_module(_HOMES.get(name, f".{name}"), __name__)
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
