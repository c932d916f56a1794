"""The options that come with ``kind="counts"``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from ..._runtime.checks import one_of
from ..._runtime.messages import listed, option_text, worded
from ..._types import CountsKind, Covariates
from .._scaling.options import StandardizeOptions

_SHARED = ("fit_rows", "rng")  # the options of `StandardizeOptions` that counts take too


@dataclass(frozen=True, kw_only=True)
class CountOptions:
    """Each cell's depth and group, if they were given, and the size and seed of the sample that is fitted."""

    depth: Covariates | None
    within: Covariates | None
    fit_rows: int | None
    seed: int

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **is_given: bool) -> CountOptions | None:
        """Build the options from a public function's ``locals()``, or return None if it got no ``kind``.

        ``is_given`` tells of the function's own options that do not go with counts.
        """
        counts = option_text("kind", "counts")
        if one_of("kind", arguments["kind"] or "auto", get_args(CountsKind)) != "counts":
            if arguments["depth"] is not None or arguments["within"] is not None:
                both = worded(python="depth and within", command_line="--depth and --within")
                raise ValueError(f"{both} are for the raw counts of single cells, so they need {counts}.")
            return None
        scaling, defaults = StandardizeOptions.among(arguments), StandardizeOptions().params()
        is_given |= {name: value != defaults.get(name) for name, value in scaling.params().items()}
        if refused := [name for name, given in is_given.items() if given and name not in _SHARED]:
            raise ValueError(f"{counts} has a wrapping of its own, and does not take {listed(refused)}.")
        return cls(depth=arguments["depth"], within=arguments["within"], fit_rows=scaling.fit_rows, seed=scaling.seed)

    def params(self) -> dict[str, Any]:
        """Return the options as ``uns`` records them."""
        return {"kind": "counts", "fit_rows": self.fit_rows, "rng": self.seed}
