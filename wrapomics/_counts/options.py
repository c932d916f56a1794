"""The options for the counts of single cells, and the choice of that path."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, get_args

from .._design.given import per_sample
from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import listed, option_text, warn
from .._scaling.standardize import StandardizeOptions
from .._types import CountsKind, Covariates
from .._values.single_cells import MANY_GENES, form_of_cells
from .finding import CellCounts, cell_counts

_MIN_GROUP = 25  # rows, on average. A subject has fewer visits; not tuned
_SHARED = ("fit_rows", "rng")  # the options of `StandardizeOptions` that counts take too


@dataclass(frozen=True, kw_only=True)
class CountOptions:
    """Each cell's depth, group and covariates, if given, and the size and seed of the sample that is fitted."""

    depth: Covariates | None
    within: Covariates | None
    fit_rows: int | None
    seed: int
    covariates: Covariates | None = None

    def params(self) -> dict[str, Any]:
        """Return the options as ``uns`` records them."""
        return {"kind": "counts", "fit_rows": self.fit_rows, "rng": self.seed}


@dataclass(frozen=True, kw_only=True)
class CellChoice:
    """What a call's options say on the path for cells."""

    kind: str  # "counts" if it must be taken, "auto" if the values decide, and else it must not
    options: CountOptions
    overruling: tuple[str, ...] = ()  # options that were passed, and belong to the other path

    @classmethod
    def checked(
        cls,
        kind: str,
        depth: Covariates | None,
        within: Covariates | None,
        scaling: StandardizeOptions,
        kinds: Any = CountsKind,
        *,
        covariates: Covariates | None = None,
        **is_given: bool,
    ) -> CellChoice:
        """Check a public function's arguments. ``is_given`` tells of its own options that do not go with counts."""
        kind, counts = one_of("kind", kind or "auto", get_args(kinds)), option_text("kind", "counts")
        if depth is not None:
            if kind not in {"auto", "counts"}:
                raise ValueError(
                    f"{option_text('depth')} is for single cells, so leave out {option_text('kind', kind)}."
                )
            kind = "counts"
        defaults = StandardizeOptions().params()
        is_given |= {name: value != defaults.get(name) for name, value in scaling.params().items()}
        overruling = tuple(name for name, given in is_given.items() if given and name not in _SHARED)
        if overruling and kind == "counts" and kinds is CountsKind:
            raise ValueError(f"{counts} has a wrapping of its own, and does not take {listed(overruling)}.")
        options = CountOptions(
            depth=depth, within=within, covariates=covariates, fit_rows=scaling.fit_rows, seed=scaling.seed
        )
        return cls(kind=kind, options=options, overruling=overruling)

    def is_overruled(self, matrix: Matrix) -> bool:
        """Whether options ask for the other path. If the rows are cells, that is a warning."""
        if self.overruling and self.kind == "auto" and form_of_cells(matrix):
            warn(
                f"The rows look like single cells, but with {listed(self.overruling)} the values are taken as they "
                f"are, in which depth makes unrelated genes correlate. Leave that out to allow for depth, or pass "
                f"{option_text('kind', 'none')}."
            )
        return bool(self.overruling)

    def kind_for(self, matrix: Matrix, within: Covariates | None) -> str:
        """Return the kind. Large groups in ``within`` hint at cells, so that a few UMI counts are enough."""
        n, d = matrix.shape
        if self.kind != "auto" or within is None or d < MANY_GENES:
            return self.kind
        are_large = n >= _MIN_GROUP * len(per_sample("within", within, matrix.labels, n).drop_duplicates())
        return "counts" if are_large and form_of_cells(matrix, is_hinted=True) == "counts" else "auto"

    def of_matrix(self, matrix: Matrix) -> tuple[CellCounts, CountOptions] | None:
        """Return the counts and the options with their depths, or None if the path for cells is not taken."""
        if self.is_overruled(matrix):
            return None
        found = cell_counts(matrix, self.kind_for(matrix, self.options.within), self.options.depth)
        return found and (found, replace(self.options, depth=found.depth))
