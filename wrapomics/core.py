"""The modules that pickles of format 1 name. Only `pickle` imports this, when it loads one of those.

A public class is found under its old name. A private one loads as a mapping of its attributes, which is the form
that later formats store.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any


class _Attributes(Mapping[str, Any]):
    """The attributes of a pickled private object, by name."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


_PUBLIC = None  # stands for the public class of the same name, which is imported only when a pickle asks for it

_OLD_MODULES: dict[str, dict[str, type | None]] = {
    "core._cca": {"CCAResult": _PUBLIC},
    "core._corr": {"CorrResult": _PUBLIC},
    "core._dcor": {"DcorResult": _PUBLIC},
    "core._ddc": {},
    "core._ddc.calibrated": {"CalibratedModel": _Attributes},
    "core._ddc.links": {"Links": _Attributes},
    "core._ddc.model": {"Model": _Attributes},
    "core._ddc.results": {"DDCModel": _PUBLIC, "DDCResult": _PUBLIC},
    "core._ddc.tails": {"ScalePrior": _Attributes},
    "core._neighbors": {"Neighbors": _PUBLIC},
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


# They are this module's submodules, as ``os.path`` is one of ``os``.
sys.modules.update({f"wrapomics.{path}": _OldModule(f"wrapomics.{path}") for path in _OLD_MODULES})
