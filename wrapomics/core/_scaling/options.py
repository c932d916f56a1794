"""The options that say how variables are standardised and transformed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, get_args

from ..._runtime.checks import as_seed, one_of, whole_number
from ..._runtime.state import Part
from ..._types import ScaleMethod, Seed, ZeroPolicy
from ...transforms import Pearson, Transform, TransformLike, Wrap, _Ranks, _resolve

# At this many rows, location and scale have standard errors below 1% of the scale. More rows would only cost time.
FIT_ROWS = 25_000
MIN_VALUES = 3  # the MCD's small-sample corrections start here
SCALING_KEYWORDS = ("transform", "b", "c", "scale", "zeros", "fit_rows", "rng")


@dataclass(frozen=True, kw_only=True)
class StandardizeOptions(Part):
    """The checked options from which a `Standardizer` is fitted."""

    transform: Transform = field(default_factory=Wrap)
    scale: ScaleMethod = "auto"
    zeros: ZeroPolicy = "auto"
    fit_rows: int | None = FIT_ROWS
    seed: int = 0

    @classmethod
    def checked(
        cls,
        *,
        transform: TransformLike = "wrap",
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = "auto",
        zeros: ZeroPolicy = "auto",
        fit_rows: int | None = FIT_ROWS,
        rng: Seed = 0,
    ) -> StandardizeOptions:
        """Build the options from a public function's arguments, and raise if one is invalid."""
        return cls(
            transform=_resolve(transform, b, c),
            scale=one_of("scale", scale, get_args(ScaleMethod)),
            zeros=one_of("zeros", zeros, get_args(ZeroPolicy)),
            fit_rows=None if fit_rows is None else whole_number("fit_rows", fit_rows, MIN_VALUES),
            seed=as_seed(rng),
        )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> StandardizeOptions:
        """Build the options from a public function's ``locals()``, as far as it has them."""
        return cls.checked(**{name: arguments[name] for name in SCALING_KEYWORDS if name in arguments})

    @property
    def wraps(self) -> bool:
        """Whether the transform is a bounded function of robust z-scores, as neither Pearson's nor ranks are."""
        return not isinstance(self.transform, Pearson | _Ranks)

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        constants = {name: float(value) for name, value in asdict(self.transform).items()}
        shared = {"scale": self.scale, "zeros": self.zeros, "fit_rows": self.fit_rows, "rng": self.seed}
        return {"transform": self.transform.name, **constants, **shared}
