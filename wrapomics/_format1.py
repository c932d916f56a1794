"""Let pickles of format 1 load.

They name classes by the private modules of the first release. `register_old_modules` makes those names importable.
A public class is found under its old name. A private one loads as a mapping of its attributes, which is the form
that format 2 stores, so the ``from_state`` methods read both.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .core._cells.results import DDCModel, DDCResult
from .core._components.cca import CCAResult
from .core._components.pca import PCAResult
from .core._correlation.api import CorrResult
from .core._correlation.distance import DcorResult
from .core._neighbors.api import Neighbors


class _Attributes(Mapping[str, Any]):
    """The attributes of a pickled private object, by name."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


class Format1CellMap(NamedTuple):
    """The form in which `DDCImputer` held the values for its remaining gaps."""

    shape: tuple[float, ...]
    rules: np.ndarray  # of shape (6, n_features)

    @property
    def fill_values(self) -> np.ndarray:
        """The value that fills each feature's gaps."""
        return np.asarray(self.rules[4])


_OLD_MODULES: dict[str, dict[str, type]] = {
    "_kernels.cells": {"CellMap": Format1CellMap},
    "core._cca": {"CCAResult": CCAResult},
    "core._corr": {"CorrResult": CorrResult},
    "core._dcor": {"DcorResult": DcorResult},
    "core._ddc": {},
    "core._ddc.calibrated": {"CalibratedModel": _Attributes},
    "core._ddc.links": {"Links": _Attributes},
    "core._ddc.model": {"Model": _Attributes},
    "core._ddc.results": {"DDCModel": DDCModel, "DDCResult": DDCResult},
    "core._ddc.tails": {"ScalePrior": _Attributes},
    "core._neighbors": {"Neighbors": Neighbors},
    "core._pca": {},
    "core._pca.api": {"PCAResult": PCAResult},
    "core._pca.fitting": {"Subspace": _Attributes},
    "core._precision": {"Ellipsoid": _Attributes},
    "core._standardize": {"Scaling": _Attributes, "Standardizer": _Attributes},
}


def register_old_modules() -> None:
    """Put the classes that format 1 names into ``sys.modules``, where `pickle` looks for them."""
    for path, classes in _OLD_MODULES.items():
        name = f"wrapomics.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
