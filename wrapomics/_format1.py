"""Let pickles of format 1 load.

They name classes by the private modules of the first release. `register_old_modules` makes those names importable.
A public class is found under its old name. A private one loads as a mapping of its attributes, which is the form
that format 2 stores, so the ``from_state`` methods read both. ``core._neighbors`` still exists, and gives its class
itself.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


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


_PUBLIC = None  # stands for the public class of the same name, which is imported only when a pickle asks for it

_OLD_MODULES: dict[str, dict[str, type | None]] = {
    "_kernels.cells": {"CellMap": Format1CellMap},
    "core._cca": {"CCAResult": _PUBLIC},
    "core._corr": {"CorrResult": _PUBLIC},
    "core._dcor": {"DcorResult": _PUBLIC},
    "core._ddc": {},
    "core._ddc.calibrated": {"CalibratedModel": _Attributes},
    "core._ddc.links": {"Links": _Attributes},
    "core._ddc.model": {"Model": _Attributes},
    "core._ddc.results": {"DDCModel": _PUBLIC, "DDCResult": _PUBLIC},
    "core._ddc.tails": {"ScalePrior": _Attributes},
    "core._pca": {},
    "core._pca.api": {"PCAResult": _PUBLIC},
    "core._pca.fitting": {"Subspace": _Attributes},
    "core._precision": {"Ellipsoid": _Attributes},
    "core._standardize": {"Scaling": _Attributes, "Standardizer": _Attributes},
}


class _OldModule(ModuleType):
    """A module of the first release."""

    def __getattr__(self, name: str) -> type:
        classes = _OLD_MODULES[self.__name__.removeprefix("wrapomics.")]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return classes[name] or getattr(sys.modules["wrapomics"], name)


def register_old_modules() -> None:
    """Put the classes that format 1 names into ``sys.modules``, where `pickle` looks for them."""
    for path in _OLD_MODULES:
        sys.modules.setdefault(f"wrapomics.{path}", _OldModule(f"wrapomics.{path}"))
