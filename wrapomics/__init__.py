"""Fast robust correlation and outlier detection for pandas and scanpy.

Samples are rows. Throughout, n is the number of samples and d the number of variables. "The paper" is Raymaekers and
Rousseeuw (2021), Fast robust correlation for high-dimensional data, Technometrics 63, 184-198.
"""

import importlib as _importlib
import typing as _typing

from ._registering import register_accessors as _register_accessors
from ._runtime.messages import WrapomicsWarning
from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import accessor, datasets, estimators, get, pl, pp, theory, tl, transforms
    from ._cellmcd import CellMCDResult, cellmcd
    from ._components.cca import CCAResult, cca
    from ._components.pca import PCAResult, pca
    from ._correlation.api import CorrResult, corr, cov
    from ._correlation.distance import DcorResult, dcor, dcor_test
    from ._correlation.precision import mahalanobis, precision
    from ._ddc.api import ddc, fastddc
    from ._ddc.result import DDCModel, DDCResult
    from ._macropca.api import MacroPCAResult, macropca
    from ._modules.api import modules
    from ._modules.result import Modules
    from ._neighbors import Neighbors, neighbors
    from ._outliers.api import fillna, outliers
    from ._outliers.result import OutlierModel, OutlierResult
    from ._pairs.api import pairs
    from ._power_transform import PowerResult, power_transform
    from ._scan.api import ScanResult, scan
    from ._wrapping import loc_scale, wrap
    from .io import read, write
    from .io._write.tables import write_modules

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
    "pairs",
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
    "._ddc.api": ("ddc", "fastddc"),
    "._ddc.result": ("DDCModel", "DDCResult"),
    "._cellmcd": ("CellMCDResult", "cellmcd"),
    "._macropca.api": ("MacroPCAResult", "macropca"),
    "._power_transform": ("PowerResult", "power_transform"),
    "._outliers.api": ("fillna", "outliers"),
    "._outliers.result": ("OutlierModel", "OutlierResult"),
    "._components.cca": ("CCAResult", "cca"),
    "._components.pca": ("PCAResult", "pca"),
    "._correlation.api": ("CorrResult", "corr", "cov"),
    "._correlation.distance": ("DcorResult", "dcor", "dcor_test"),
    "._correlation.precision": ("mahalanobis", "precision"),
    "._modules.api": ("modules",),
    "._modules.result": ("Modules",),
    "._neighbors": ("Neighbors", "neighbors"),
    "._pairs.api": ("pairs",),
    "._wrapping": ("loc_scale", "wrap"),
    ".io": ("read", "write"),
    ".io._write.tables": ("write_modules",),
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

_register_accessors()

if not _typing.TYPE_CHECKING:  # a type checker would take any name for valid

    def __getattr__(name: str) -> _typing.Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(_HOMES.get(name, f".{name}"), __name__)
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
