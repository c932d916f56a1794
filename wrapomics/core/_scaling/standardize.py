"""Fit each variable's location, scale and status. Every method starts here."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.cell_map import ZERO_IS_MISSING, ZERO_IS_VALUE, ZERO_STAYS, CellMap, Rule
from ..._kernels.columns import METHODS, Summary, summarise
from ..._kernels.psi import Psi
from ..._kernels.scales import MAD_FACTOR
from ..._matrix import Labels, Matrix
from ..._runtime.checks import Seed, as_seed, one_of, whole_number
from ..._runtime.notices import counted
from ..._runtime.pickling import State
from ...transforms import Pearson, Transform, _resolve
from .status import Status, gap_notes, preset, status_note

FIT_ROWS = 25_000
FEWEST_VALUES = 3
MOST_LEVELS = 3  # of a discrete variable
_FEWEST_NONZERO = 10
_ROUNDING_UNITS = 4  # a scale this many units in the last place of the location is rounding noise
_HEAVY_REJECTION, _MANY_VARIABLES, _ENOUGH_TO_TELL = 0.25, 0.1, 20


@dataclass(frozen=True)
class Scaling:
    """The checked options of the fit."""

    transform: Transform
    scale: str = "mcd"
    zeros: str = "auto"
    fit_rows: int | None = FIT_ROWS
    seed: int = 0

    @classmethod
    def of(
        cls,
        transform: str | Transform,
        b: float | None,
        c: float | None,
        scale: str,
        zeros: str,
        fit_rows: int | None,
        rng: Seed,
    ) -> Scaling:
        """Check what the user passed."""
        return cls(
            _resolve(transform, b, c),
            one_of("scale", scale, METHODS),
            one_of("zeros", zeros, ("auto", "value", "keep", "missing")),
            None if fit_rows is None else whole_number("fit_rows", fit_rows, FEWEST_VALUES),
            as_seed(rng),
        )

    def params(self) -> dict[str, Any]:
        """The options as plain values."""
        constants = {name: float(value) for name, value in asdict(self.transform).items()}
        shared = {"scale": self.scale, "zeros": self.zeros, "fit_rows": self.fit_rows, "rng": self.seed}
        return {"transform": self.transform.name, **constants, **shared}

    def to_state(self) -> State:
        """Return the options as plain values, under the names that pickles store."""
        return {
            "transform": self.transform,
            "scale": self.scale,
            "zeros": self.zeros,
            "fit_rows": self.fit_rows,
            "seed": self.seed,
        }

    @classmethod
    def from_state(cls, state: State) -> Scaling:
        """Rebuild the options from `to_state`."""
        return cls(
            transform=state["transform"],
            scale=state["scale"],
            zeros=state["zeros"],
            fit_rows=state["fit_rows"],
            seed=state["seed"],
        )


@dataclass(frozen=True)
class Standardizer:
    """Each variable's fit. Counts are over the rows that it was fitted on."""

    scaling: Scaling
    loc: np.ndarray
    scale: np.ndarray
    status: np.ndarray
    observed: np.ndarray
    changed: np.ndarray  # the share of values that ψ moves
    rejected: np.ndarray  # the share of values beyond c
    infinite: int = 0
    empty_rows: int = 0

    @property
    def treated(self) -> np.ndarray:
        """The variables that ψ is applied to."""
        return np.asarray((self.status == Status.ok) | (self.status == Status.nonzero))

    def columns(self, chosen: np.ndarray | slice) -> Standardizer:
        """The fit of some variables."""
        names = ("loc", "scale", "status", "observed", "changed", "rejected")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def cell_map(self, *, keep_missing: bool, centre: Any = 0.0, gain: Any = 1.0, unfilled: Any = np.nan) -> CellMap:
        """The map to ``(wrapped - centre) * gain``. Gaps that get no location become ``unfilled``."""
        treated, zeros = self.treated, self.scaling.zeros
        zero = np.where((self.status == Status.nonzero) | (zeros == "keep"), ZERO_STAYS, ZERO_IS_VALUE)
        if zeros == "missing":
            zero = np.where(self.status == Status.masked, ZERO_IS_VALUE, ZERO_IS_MISSING)
        fill = np.nan if keep_missing else np.where(treated, (self.loc - centre) * gain, unfilled)
        rule = Rule(self.loc, np.where(treated, self.scale, np.nan), centre, gain, fill, zero)  # type: ignore[arg-type]
        return CellMap(self.scaling.transform._shape, np.array(np.broadcast_arrays(*rule), dtype=np.float64))

    def notes(self, labels: Labels) -> list[str]:
        """What a user who wraps should be told."""
        # The rule for zeros is the documented treatment of sparse data, not a failure to treat it.
        status = np.where(self.treated, Status.ok, self.status)
        notes = status_note(status, labels, "could not be standardised and stayed as they were")
        judged = self.treated & (self.observed >= _ENOUGH_TO_TELL)
        heavy = int((self.rejected[judged] > _HEAVY_REJECTION).sum())
        if heavy > _MANY_VARIABLES * len(self.status):
            notes.append(
                f"In {counted(heavy, 'variable')}, over a quarter of the values lie beyond c and go to the centre. "
                "If they are a real group, such as a cell type or a batch, wrapping erases it."
            )
        return notes + gap_notes(self.infinite, self.empty_rows)

    def to_state(self) -> State:
        """Return the fit as plain values, under the names that pickles store."""
        return {
            "scaling": self.scaling.to_state(),
            "loc": self.loc,
            "scale": self.scale,
            "status": self.status,
            "observed": self.observed,
            "changed": self.changed,
            "rejected": self.rejected,
            "infinite": self.infinite,
            "empty_rows": self.empty_rows,
        }

    @classmethod
    def from_state(cls, state: State) -> Standardizer:
        """Rebuild the fit from `to_state`."""
        return cls(
            scaling=Scaling.from_state(state["scaling"]),
            loc=state["loc"],
            scale=state["scale"],
            status=state["status"],
            observed=state["observed"],
            changed=state["changed"],
            rejected=state["rejected"],
            infinite=state["infinite"],
            empty_rows=state["empty_rows"],
        )


def require_shape(matrix: Matrix) -> None:
    """Refuse data on which nothing can be estimated."""
    n, d = matrix.shape
    if n < FEWEST_VALUES or d == 0:
        raise ValueError(
            f"At least {FEWEST_VALUES} rows (samples) and 1 column (variable) are needed; "
            f"got {counted(n, 'row')} and {counted(d, 'column')}."
        )


def vanishes(scale: np.ndarray, loc: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Whether a scale is nothing beside the variable's own size, so that units never matter."""
    return np.asarray(~(scale > np.maximum(_ROUNDING_UNITS * np.finfo(dtype).eps * abs(loc), np.finfo(float).tiny)))


def median_mad(x: np.ndarray) -> tuple[float, float]:
    """The median and MAD of a single vector, which would fill only one lane of a tile."""
    x = x[~np.isnan(x)]
    median = float(np.median(x))
    return median, MAD_FACTOR * float(np.median(abs(x - median)))


def _fit_part(part: Matrix, _: slice, method: str, zeros: str, shape: Psi) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's `Summary` as an array, its statuses, and its rows that hold nothing."""
    block, dropped = (part.dense(), 0) if zeros == "missing" else part.packed()
    table = summarise(block, method, shape, skip_zeros=zeros == "missing")
    found = Summary(*table)
    flat = vanishes(found.scale, found.loc, block.dtype)
    status = np.where(flat, np.int8(Status.no_spread), np.int8(Status.ok))
    status[(found.distinct <= MOST_LEVELS) & (found.distinct < found.observed)] = Status.discrete
    status[found.observed < FEWEST_VALUES] = Status.missing
    empty = np.zeros(0, np.intp)
    if found.observed.max() < len(block):
        empty = np.flatnonzero(~(np.isfinite(block) & ((block != 0) | (zeros != "missing"))).any(axis=1))

    found.observed[:] += dropped
    found.zeros[:] += dropped
    if zeros in {"auto", "keep"} and found.zeros.any():
        split = (status == Status.no_spread) & (2 * found.zeros >= found.observed)
        if zeros == "keep":
            split = (found.zeros > 0) & ((status == Status.no_spread) | (status == Status.ok))
        status[split] = Status.no_spread
        split = np.flatnonzero(split & (found.observed - found.zeros >= _FEWEST_NONZERO))
        if len(split):
            again = summarise(block if len(split) == len(flat) else block[:, split], method, shape, skip_zeros=True)
            own = Summary(*again)
            own.observed[:] = found.observed[split]
            spread = ~vanishes(own.scale, own.loc, block.dtype)
            table[:, split[spread]], status[split[spread]] = again[:, spread], Status.nonzero
    return table, status, empty


def fit_sample(sample: Matrix, scaling: Scaling, labels: Labels) -> Standardizer:
    """Fit on all the rows of ``sample``."""
    d = sample.shape[1]
    status = preset(labels, d)
    active = np.flatnonzero(status == Status.ok)
    fit = partial(_fit_part, method=scaling.scale, zeros=scaling.zeros, shape=scaling.transform._shape)
    tables, statuses, empties = zip(*sample.columns(active).by_columns(fit, "Location and scale"), strict=True)
    table = np.concatenate(tables, axis=1)
    if len(active) < d:
        table, own = np.zeros((len(table), d)), table
        table[:, active] = own
    found = Summary(*table)
    status[active] = np.concatenate(statuses)
    known = found.observed >= FEWEST_VALUES
    treated = (status == Status.ok) | (status == Status.nonzero)
    share = treated / np.maximum(found.observed, 1)
    return Standardizer(
        scaling,
        np.where(known, found.loc, np.nan),
        np.where(known, np.where(status == Status.no_spread, 0.0, found.scale), np.nan),
        status,
        found.observed.copy(),
        found.changed * share,
        found.rejected * share,
        int(found.infinite.sum()),
        int((np.bincount(np.concatenate(empties)) == len(empties)).sum()),
    )


def fit_robust(matrix: Matrix, scaling: Scaling) -> Standardizer:
    """Fit on the seeded sample of ``fit_rows`` rows."""
    require_shape(matrix)
    return fit_sample(matrix.sample(scaling.fit_rows, scaling.seed)[0], scaling, matrix.labels)


def unfitted(matrix: Matrix, scaling: Scaling) -> Standardizer:
    """A fit that changes nothing but marks the gaps, for reading the data as it is."""
    d = matrix.shape[1]
    status = preset(matrix.labels, d)
    zeros = np.zeros(d)
    return Standardizer(replace(scaling, transform=Pearson()), zeros, np.ones(d), status, zeros, zeros, zeros)
