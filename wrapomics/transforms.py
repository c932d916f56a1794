"""The transforms that make a product moment robust.

Wherever a function takes ``transform=``, give one of these objects or its name: ``"wrap"``,
``"huber"``, ``"sigmoid"``, ``"quadrant"``, ``"spearman"``, ``"normal_scores"``,
``"truncated_normal_scores"`` or ``"pearson"``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ._docs import fill_docstring
from ._kernels import elementwise as _psi
from ._kernels.elementwise import evaluate_psi
from ._runtime.checks import between, one_of
from ._runtime.messages import option_text
from ._runtime.normal import density, quadrature
from ._types import FloatArray, TransformName

__all__ = [
    "Huber",
    "NormalScores",
    "Pearson",
    "Quadrant",
    "Sigmoid",
    "Spearman",
    "Transform",
    "TruncatedNormalScores",
    "Wrap",
]


@dataclass(frozen=True)
class Transform(ABC):
    """What the transforms have in common. It is not meant to be subclassed outside wrapomics."""

    name: ClassVar[TransformName]

    def psi(self, z: ArrayLike) -> FloatArray:
        """Evaluate the transform. For a rank transform, this is its limit on normal data.

        Parameters
        ----------
        z
            Standardised values.

        Returns
        -------
        ψ(z), of the shape of ``z``.
        """
        return evaluate_psi(np.asarray(z, dtype=np.float64), self._psi_params)[()]

    @abstractmethod
    def _derivative(self, z: np.ndarray) -> np.ndarray:
        """ψ′, away from the corners."""

    @property
    def _psi_params(self) -> _psi.PsiParams:
        """ψ in the kernels' terms."""
        return _psi.IDENTITY_PARAMS

    @property
    def _corners(self) -> tuple[float, ...]:
        """The z > 0 at which ψ is not smooth."""
        return tuple(corner for corner in self._psi_params[1:3] if 0 < corner < math.inf)

    @property
    def _label(self) -> str:
        """The name and constants, for a table or a legend."""
        return ", ".join([self.name, *(f"{name}={value:.3g}" for name, value in asdict(self).items())])

    @property
    def _supremum(self) -> float:
        """The supremum of |ψ|."""
        return float(np.max(self.psi([*self._corners, math.inf])))


TransformLike: TypeAlias = TransformName | Transform


@dataclass(frozen=True)
class Pearson(Transform):
    """No transform: the classical, non-robust product moment."""

    name: ClassVar[TransformName] = "pearson"

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return np.ones_like(z)


@cache
def _solve_wrap(b: float, c: float) -> _psi.PsiParams:
    """Find q1 and q2. Continuity at b fixes q1, and the definitions give q2 = q1 B / (2 A)."""
    z, weights = quadrature((b, c))
    low = 1e-9
    high = 1e9
    for _ in range(60):
        q2 = math.sqrt(low * high)
        psi_params = (_psi.WRAP, b, c, b / math.tanh(q2 * (c - b)), q2)
        values = evaluate_psi(z, psi_params)
        # E[ψ′] = E[Zψ]
        A = np.sum(weights * values**2)
        B = np.sum(weights * z * values)
        low, high = (q2, high) if q2 < psi_params[3] * B / (2 * A) else (low, q2)
    return psi_params


@fill_docstring
@dataclass(frozen=True)
class Wrap(Transform):
    """Wrapping: ψ(z) is z up to ``b``, falls back to 0 along a tanh curve, and is 0 beyond ``c``.

    Parameters
    ----------
    b
        Values within this many robust standard deviations of the centre stay as they are.
    c
        Values beyond this many go to the centre.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.transforms.Wrap().psi([1.0, 3.0, 5.0]).round(3)
    array([1.   , 1.075, 0.   ])
    """

    b: float = 1.5
    c: float = 4.0
    name: ClassVar[TransformName] = "wrap"

    def __post_init__(self) -> None:
        b, c = (between(name, getattr(self, name), -math.inf, math.inf, ends=True) for name in "bc")
        if not 0 < b < c < math.inf:
            raise ValueError(
                f"Wrapping needs 0 < b < c with c finite; got b={b:g} and c={c:g}. The defaults are b=1.5 "
                "and c=4. For a transform that never rejects a value, use 'huber'."
            )

    @property
    def _psi_params(self) -> _psi.PsiParams:
        return _solve_wrap(float(self.b), float(self.c))

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        _, b, c, q1, q2 = self._psi_params
        return np.select([abs(z) <= b, abs(z) < c], [1.0, -q2 * (q1 - self.psi(z) ** 2 / q1)], 0.0)


@dataclass(frozen=True)
class Huber(Transform):
    """Huber's ψ, which clips values.

    Parameters
    ----------
    b
        The clipping point, in robust standard deviations from the centre.
    """

    b: float = 1.5
    name: ClassVar[TransformName] = "huber"

    def __post_init__(self) -> None:
        between("b", self.b, 0, math.inf)

    @property
    def _psi_params(self) -> _psi.PsiParams:
        return (_psi.HUBER, float(self.b), math.inf, 0.0, 0.0)

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return np.where(abs(z) <= self.b, 1.0, 0.0)


@dataclass(frozen=True)
class Sigmoid(Transform):
    """The hyperbolic tangent, which is bounded and loses no information."""

    name: ClassVar[TransformName] = "sigmoid"

    @property
    def _psi_params(self) -> _psi.PsiParams:
        return (_psi.SIGMOID, 0.0, math.inf, 1.0, 0.0)

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(1 - self.psi(z) ** 2)


@dataclass(frozen=True)
class _Ranks(Transform):
    """A function of (rank - 1/2) / n. Ties share their mean rank, and gaps take no part."""

    @abstractmethod
    def _of_share(self, share: np.ndarray) -> np.ndarray:
        """Return the score of a value that has this share of the data below it."""

    def psi(self, z: ArrayLike) -> FloatArray:
        # Φ is accurate in the lower tail only, and ψ is odd.
        z = np.asarray(z, dtype=np.float64)
        return (-np.sign(z) * self._of_share(ndtr(-abs(z))))[()]

    def _scores(self, block: np.ndarray) -> np.ndarray:
        """Score each column of a block whose gaps are NaN."""
        from scipy.stats import rankdata

        gaps = np.isnan(block)
        ranks = rankdata(np.where(gaps, np.inf, block), axis=0).astype(np.float64)
        return self._of_share(np.where(gaps, np.nan, ranks - 0.5) / np.maximum((~gaps).sum(axis=0), 1))


@dataclass(frozen=True)
class Spearman(_Ranks):
    """Ranks."""

    name: ClassVar[TransformName] = "spearman"

    def _of_share(self, share: np.ndarray) -> np.ndarray:
        return share - 0.5

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return density(z)


@dataclass(frozen=True)
class Quadrant(_Ranks):
    """The side of the median on which a value lies; 0 for the median itself."""

    name: ClassVar[TransformName] = "quadrant"

    def _of_share(self, share: np.ndarray) -> np.ndarray:
        return np.sign(share - 0.5)

    def _scores(self, block: np.ndarray) -> np.ndarray:
        ordered = np.sort(block, axis=0)
        count = (~np.isnan(block)).sum(axis=0)
        low, high = np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0)
        return np.sign(np.sign(block - low) + np.sign(block - high))

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return np.where(z == 0, np.inf, 0.0)


@dataclass(frozen=True)
class NormalScores(_Ranks):
    """Ranks mapped to the quantiles of the normal distribution."""

    name: ClassVar[TransformName] = "normal_scores"

    def _of_share(self, share: np.ndarray) -> np.ndarray:
        return np.asarray(ndtri(share))

    def psi(self, z: ArrayLike) -> FloatArray:  # noqa: D102  # documented in `Transform`
        return Pearson().psi(z)

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return Pearson()._derivative(z)


@dataclass(frozen=True)
class TruncatedNormalScores(_Ranks):
    """Normal scores in which the values at each end share one score.

    Parameters
    ----------
    alpha
        The share of the values at each end that get the same score.
    """

    alpha: float = 0.05
    name: ClassVar[TransformName] = "truncated_normal_scores"

    def __post_init__(self) -> None:
        between("alpha", self.alpha, 0, 0.5)

    def _of_share(self, share: np.ndarray) -> np.ndarray:
        return np.asarray(ndtri(np.clip(share, self.alpha, 1 - self.alpha)))

    @property
    def _corners(self) -> tuple[float, ...]:
        return (-float(ndtri(self.alpha)),)

    def _derivative(self, z: np.ndarray) -> np.ndarray:
        return Huber(*self._corners)._derivative(z)


_BY_NAME: dict[TransformName, type[Transform]] = {
    kind.name: kind for kind in (Wrap, Huber, Sigmoid, Quadrant, Spearman, NormalScores, TruncatedNormalScores, Pearson)
}


def _resolve(transform: TransformLike, b: float | None = None, c: float | None = None) -> Transform:
    """Return the transform that the options ``transform``, ``b`` and ``c`` describe."""
    constants = {name: value for name, value in (("b", b), ("c", c)) if value is not None}
    if isinstance(transform, Transform):
        if constants:
            raise ValueError(f"{transform!r} carries its own constants; leave out b and c.")
        return transform
    kind = _BY_NAME[one_of("transform", transform, _BY_NAME)]
    if extra := constants.keys() - {field.name for field in fields(kind)}:
        raise ValueError(
            f"{option_text('transform', transform)} has no constant {' or '.join(sorted(extra))}; leave it out."
        )
    return kind(**constants)
