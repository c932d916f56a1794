"""Choose the samples and variables that the cohort model is fitted on, and put them on its scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..._matrix import Matrix
from ..._runtime.checks import as_seed, one_of, whole_number
from ..._runtime.memory import check_memory
from ..._types import DataKind, Seed
from .._linear.columns import group_columns
from .._linear.design import MIN_RESIDUAL_DF, Design, samples_with_peers
from .._normalize.kinds import ValueSample
from .._normalize.measures import are_codes
from .._normalize.value_scale import ValueScale
from .._scaling.status import Status, initial_status
from .._stats.ordering import content_order, z_score_sums
from .._stats.rows import by_blocks

COHORT_ROWS = 1_000  # the time of a fit grows with the square of this, and its precision hardly at all
_MIN_GROUP_ROWS = 10  # a sample of the rows holds this many of each group that has them
_BYTES_PER_CELL = 80  # measured at 20,000 x 1,000
# Gaps cost n × (their number)² operations in each variable. This many in a round take about ten seconds on one core.
_MAX_GAP_OPERATIONS = 1e11
_MIN_ROWS_WITH_GAPS = 200


@dataclass(frozen=True, kw_only=True)
class CohortOptions:
    """The checked options of a fit."""

    kind: str = "auto"
    fit_rows: int | None = COHORT_ROWS
    seed: int = 0

    @classmethod
    def checked(cls, *, kind: DataKind, fit_rows: int | None, rng: Seed) -> CohortOptions:
        """Build the options from a public function's arguments, and raise if one is invalid."""
        return cls(
            kind=one_of("kind", kind, get_args(DataKind)),
            fit_rows=None if fit_rows is None else whole_number("fit_rows", fit_rows, MIN_RESIDUAL_DF + 1),
            seed=as_seed(rng),
        )

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        return {"kind": self.kind, "fit_rows": self.fit_rows, "rng": self.seed}


class Cohort(NamedTuple):
    """The samples of a fit. They and the variables are in the order of `content_order`, not in that of the input."""

    logs: np.ndarray  # of the modelled variables
    depths: np.ndarray
    rows: np.ndarray  # the samples' positions in the input
    covariates: pd.DataFrame
    design: Design
    values: ValueScale
    modelled: np.ndarray
    status: np.ndarray  # of every variable, as far as it is known before the fit
    notes: list[str]


def variable_major(part: Matrix) -> np.ndarray:
    """Return a part's values as a float64 array with a row for each variable."""
    return np.ascontiguousarray(part.dense().T, dtype=np.float64)


def _draw_rows(covariates: pd.DataFrame, size: int | None, seed: int) -> np.ndarray:
    """Draw ``size`` rows, and a few more of each group that would have too few."""
    n = len(covariates)
    if size is None or n <= size:
        return np.arange(n)
    order = np.random.default_rng(seed).permutation(n)
    is_drawn = np.arange(n) < size
    for name in group_columns(covariates):
        groups = pd.Series(pd.factorize(covariates[name].iloc[order])[0])
        if groups.max() >= size / 2:
            raise ValueError(
                f"The covariate {name!r} has {groups.max() + 1:,} groups, too many for a fit on {size:,} of the "
                f"{n:,} samples. Leave it out, or raise fit_rows."
            )
        is_drawn |= groups.groupby(groups).cumcount().to_numpy() < np.clip(
            size // (groups.max() + 1), 2, _MIN_GROUP_ROWS
        )
    return np.sort(order[is_drawn])


def _affordable_rows(X: np.ndarray) -> int:
    """Return for how many of these samples the exact treatment of gaps stays within `_MAX_GAP_OPERATIONS`."""
    operations = X.shape[1] * float((np.isnan(X).sum(axis=1) ** 2.0).sum()) / 2
    return max(int(X.shape[1] * min(_MAX_GAP_OPERATIONS / max(operations, 1), 1) ** (1 / 3)), _MIN_ROWS_WITH_GAPS)


def select_cohort(matrix: Matrix, covariates: pd.DataFrame, options: CohortOptions) -> Cohort:
    """Load the samples of the fit, leaving out empty samples, empty variables and groups of one."""
    rows = _draw_rows(covariates, options.fit_rows, options.seed)
    status = initial_status(matrix.labels, matrix.shape[1])
    examined = np.flatnonzero(status == Status.ok)
    check_memory(
        len(rows) * len(examined) * _BYTES_PER_CELL + 16 * 8 * len(rows) ** 2,
        f"The cohort model of {len(rows):,} x {len(examined):,} values",
        "Lower fit_rows, keep fewer variables, or use fastddc, which needs less.",
    )
    sample = matrix.rows(rows).loaded().columns(examined)
    cells = None if 0 in sample.shape else ValueSample.of(sample, matrix.labels.of_columns(examined).columns)
    if cells is None or np.isnan(cells.block).all():
        raise ValueError(f"The data, of shape {matrix.shape}, holds no finite value to analyse.")
    X = variable_major(sample)
    values = ValueScale.of(X, options.kind, cells)
    if values.what != "none":
        status[examined[are_codes(X, values.what)]] = Status.discrete
    X = values.measured(X)

    kept = np.flatnonzero(~np.isnan(X).all(axis=0))
    if options.fit_rows is not None:
        has_values = ~np.isnan(X).all(axis=1)
        size = _affordable_rows(X if has_values.all() else X[has_values])
        kept = kept[_draw_rows(covariates.iloc[rows[kept]], size, options.seed)]
    has_peers, notes = samples_with_peers(covariates.iloc[rows[kept]], matrix.labels.row_names(rows[kept]))
    kept = kept[has_peers]
    X = X if len(kept) == len(rows) else np.ascontiguousarray(X[:, kept])
    has_values = ~np.isnan(X).all(axis=1)
    status[examined[~has_values & (status[examined] == Status.ok)]] = Status.missing
    X = X if has_values.all() else X[has_values]
    values = values.variables(has_values)
    depths = values.depths(X)
    logs = values.to_logs(X, depths)
    variables, samples = content_order(by_blocks(lambda span: z_score_sums(logs[span]), logs))  # folds go by position
    kept = kept[samples]
    table = covariates.iloc[rows[kept]]
    return Cohort(
        logs=logs[variables].take(samples, axis=1),
        depths=depths[samples],
        rows=rows[kept],
        covariates=table,
        design=Design.of(table),
        values=values.variables(variables),
        modelled=examined[has_values][variables],
        status=status,
        notes=notes,
    )
