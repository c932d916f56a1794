"""The fitted cohort model, and its predictions of new samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._design.matrix import ColumnSpace, Design
from .._scaling.standardize import Status
from .._schema import Part, State, stored, transient
from .._stats import by_blocks, places_among
from .._values.value_scale import ValueScale
from .covariance import Prediction, SampleCovariance
from .neighbors import NeighborModel
from .tails import TailModel
from .variances import Errors, VarianceModel

_MAX_Z_SCORE = 1e6  # so that squares stay finite in float32
# With fewer, a fitted sample has such a say in the choice of neighbours that its repeat is better judged without them.
_FEW_SAMPLES = 16  # empirical: at 8 samples they double the false flags, and at 24 they add none
_FLOAT32_BELOW = 1e3  # z-scores of this size keep four decimals


@dataclass(frozen=True, kw_only=True)
class Standardization(Part):
    """How logs become z-scores: less a first robust fit of the design, and over the scale about that fit."""

    coefficients: np.ndarray = stored("var")
    unit: np.ndarray = stored("var")

    def shifted(self, shift: float) -> Standardization:
        """Return the standardisation of logs that are higher by ``shift``."""
        return replace(self, coefficients=self.coefficients + shift * (np.arange(self.coefficients.shape[1]) == 0))

    def z_scores(self, logs: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Return the z-scores as float32, which is precise enough once the design's effects are gone."""
        Z = np.empty(logs.shape, np.float32)

        def fill(span: slice) -> None:
            z = (logs[span] - self.coefficients[span] @ design.T) / self.unit[span, None]
            Z[span] = np.clip(z, -_MAX_Z_SCORE, _MAX_Z_SCORE)

        by_blocks(fill, Z)
        return Z

    def logs(self, Z: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Undo `z_scores`."""
        logs = np.matmul(self.coefficients, design.T, out=np.empty_like(Z, np.float64))  # in the layout of Z
        logs += Z * self.unit[:, None]
        return logs


class Expectation(NamedTuple):
    """Predictions and their standard errors in z-scores, and the errors over those. All are float32."""

    predicted: np.ndarray
    standard_errors: np.ndarray
    t: np.ndarray


def errors_of(
    Z: np.ndarray,
    prediction: Prediction,
    values: ValueScale,
    standardization: Standardization,
    design: np.ndarray,
    depths: np.ndarray,
) -> Errors:
    """Return the errors of a prediction, which take the place of Z, and the shot noise of counts of that size."""
    shot_noise = np.empty_like(Z) if values.kind == "counts" else None

    def fill(span: slice) -> None:
        Z[span] -= prediction.values[span]
        if shot_noise is not None:
            part = standardization.variables(span)
            logs = part.logs(prediction.values[span], design)
            shot_noise[span] = values.shot_noise(logs, depths) / part.unit[:, None] ** 2

    by_blocks(fill, Z)
    return Errors(Z, prediction.variances, shot_noise)


@dataclass(frozen=True, kw_only=True)
class CohortModel(Part):
    """All the parts of a fit. They describe the variables at the positions ``modelled`` of the input."""

    n_samples: int
    status: np.ndarray  # of every variable of the input; only those that are ok are tested
    modelled: np.ndarray
    design: Design = stored(part=Design)
    values: ValueScale = stored(part=ValueScale)
    standardization: Standardization = stored(part=Standardization)
    covariance: SampleCovariance = stored(part=SampleCovariance)
    neighbors: NeighborModel = stored(part=NeighborModel)
    variances: VarianceModel = stored(part=VarianceModel)
    tails: TailModel = stored(part=TailModel)
    # Only a new fit has these: its samples' positions in the input, and their axes in `SampleCovariance`.
    rows: np.ndarray | None = transient()
    axes: np.ndarray | None = transient()

    @cached_property
    def is_tested(self) -> np.ndarray:
        """Whether each modelled variable gets p-values."""
        return np.asarray(self.status[self.modelled] == Status.ok)

    @property
    def usable(self) -> np.ndarray:
        """The positions of the tested variables in the input."""
        return np.flatnonzero(self.status == Status.ok)

    def aligned(self, sources: np.ndarray) -> CohortModel:
        """Return the model for an input whose variable j is the fitted variable ``sources[j]``, or new for -1."""
        if np.array_equal(sources, np.arange(len(self.status))):
            return self
        places = places_among(sources, len(self.status)).astype(np.intp)
        status = np.where(sources >= 0, self.status[sources], Status.unmatched).astype(np.int8)
        kept = np.flatnonzero(places[self.modelled] >= 0)
        kept = kept[np.argsort(places[self.modelled[kept]])]
        return replace(self.variables(kept), status=status, modelled=places[self.modelled[kept]])

    def variables(self, kept: np.ndarray) -> CohortModel:  # type: ignore[override]
        """Return the model of some of the modelled variables, in this order."""
        lost_any = 0 < len(kept) < len(self.modelled)
        return replace(
            self,
            modelled=self.modelled[kept],
            values=self.values.variables(kept),
            standardization=self.standardization.variables(kept),
            covariance=self.covariance.subset(kept) if lost_any else self.covariance.variables(kept),
            neighbors=self.neighbors.subset(kept),
            variances=self.variances.variables(kept),
        )

    def expect(self, logs: np.ndarray, design: np.ndarray, depths: np.ndarray) -> Expectation:
        """Predict samples that the fit has not seen. Those that the design cannot place get NaN."""
        Z = self.standardization.z_scores(logs, design)
        leverages = self.design.leverages(design)
        first, baseline, is_twin = self.covariance.predict(Z, design, np.nan_to_num(leverages))
        prediction = self.neighbors.improve(Z, baseline, first, self.covariance.scale)
        if self.n_samples < _FEW_SAMPLES and is_twin.any():
            prediction = Prediction(*np.where(is_twin, first, prediction))
        prediction.values[:, np.isnan(leverages) | np.isnan(Z).all(axis=0)] = np.nan
        errors = errors_of(Z, prediction, self.values, self.standardization, design, depths)
        standard_errors = self.variances.standard_errors(errors, self.covariance.pool)
        t = self.variances.t_statistics(errors.values, standard_errors)
        return Expectation(*(part.astype(np.float32) for part in (prediction.values, standard_errors, t)))

    def apart_from_samples(self, design: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
        """Split a new fit into a state that tells nothing of any one sample or group, and each sample's own values.

        Those are z-scores, with outliers wrapped and gaps filled. ``design`` has the rows of the fitted samples.
        """
        assert self.axes is not None
        state, covariance, unit = self.to_state(), self.covariance, self.standardization.unit
        centre = self.standardization.coefficients @ design.mean(axis=0)
        expected = (self.standardization.coefficients @ design.T - centre[:, None]) / unit[:, None]
        values = expected + covariance.coefficients @ design.T
        values += covariance.scores @ self.axes.T.astype(np.float32) / covariance.weight[:, None]
        state["standardization"] = {"centre": centre, "unit": unit}
        del state["covariance"]["scores"], state["covariance"]["coefficients"]
        # Labels may name donors, so each group is known by one of its members.
        state["design"] |= {"members": design[:, 1:].argmax(axis=0)}
        del state["design"]["groups"]
        return state, values.T.astype(np.float32 if abs(values).max() < _FLOAT32_BELOW else np.float64, order="C")

    @classmethod
    def with_samples(cls, state: State, values: np.ndarray, axes: np.ndarray, covariates: pd.DataFrame) -> CohortModel:
        """Rebuild the model from `apart_from_samples`, and from the axes and the covariates of the fitted samples."""
        terms = zip(*(state["design"][name] for name in ("names", "members", "scales")), strict=True)
        groups = np.array(["" if scale else covariates[name].iloc[member] for name, member, scale in terms], object)
        design = Design.from_state(state["design"] | {"groups": groups})
        Z, unit = values.T.astype(np.float64), state["standardization"]["unit"]
        coefficients = ColumnSpace.of(design.matrix(covariates)).coefficients(Z) * unit[:, None]
        coefficients[:, 0] += state["standardization"]["centre"]
        scores = (Z @ axes * state["covariance"]["weight"][:, None]).astype(np.float32)
        parts = {
            "design": design.to_state(),
            "standardization": {"coefficients": coefficients, "unit": unit},
            "covariance": state["covariance"] | {"scores": scores, "coefficients": np.zeros_like(coefficients)},
        }
        return cls.from_state({**state, **parts})
