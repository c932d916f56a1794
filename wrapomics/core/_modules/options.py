"""The options of a search for modules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, get_args

from ..._runtime.checks import between, one_of, whole_number
from ..._types import SearchMethod
from ...transforms import _Ranks
from .._counts.options import CountOptions
from .._scaling.options import StandardizeOptions

_LARGEST_RESOLUTION = 1000  # arbitrary
_NESTED = ("scaling", "counts", "as_they_are")


class _Default(float):
    """A default that can be told from the same number passed by the user."""


MIN_MEMBERSHIP: float = _Default(0.3)  # as in WGCNA. It does not apply to counts, whose correlations are small


@dataclass(frozen=True, kw_only=True)
class ModuleOptions:
    """The checked options. `wrapomics.modules` describes them."""

    scaling: StandardizeOptions
    counts: CountOptions | None = None
    as_they_are: bool = False  # whether ``kind`` is "none"
    signed: bool = False
    min_size: int = 30  # this and the next are what WGCNA's tutorial and defaults use
    merge_corr: float = 0.85
    min_membership: float = MIN_MEMBERSHIP
    resolution: float = 1.0
    k: int = 30
    search: SearchMethod = "exact"

    def __post_init__(self) -> None:
        whole_number("min_size", self.min_size, 2)
        whole_number("k", self.k, 1)
        between("min_membership", self.min_membership, 0, 1, ends=True)
        between("merge_corr", self.merge_corr, 0, 1, ends=True)
        between("resolution", self.resolution, 0, _LARGEST_RESOLUTION)
        one_of("search", self.search, get_args(SearchMethod))
        if isinstance(self.scaling.transform, _Ranks):
            raise ValueError(
                f"An eigengene is computed from one sample's own values, which {self.scaling.transform.name!r} ranks "
                "are not. Use a transform such as 'wrap' or 'huber'."
            )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> ModuleOptions:
        """Build the options from a public function's ``locals()``."""
        own = {field.name: arguments[field.name] for field in fields(cls) if field.name not in _NESTED}
        own["as_they_are"] = arguments["kind"] == "none"
        return cls(scaling=StandardizeOptions.among(arguments), **own)

    @property
    def least_membership(self) -> float:
        """The ``min_membership`` that applies."""
        return 0.0 if self.counts and isinstance(self.min_membership, _Default) else float(self.min_membership)

    def params(self) -> dict[str, Any]:
        """Return the options as ``uns`` records them."""
        own = {name: value for name, value in vars(self).items() if name not in _NESTED}
        own["min_membership"] = self.least_membership
        return {"method": "modules", **own, **(self.counts or self.scaling).params()}
