"""The maximum bias and the breakdown value (section 2.2 of the paper), and its Table 2, which compares transforms."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from .. import transforms
from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.normal import quadrature
from .._types import FloatArray
from ..transforms import Transform, TransformLike, _Ranks, _resolve
from ._influence import constants, efficiency, gross_error_sensitivity, product_moment, rejection_point, within_one, xi


class MaxBias(NamedTuple):
    """The result of :func:`max_bias`.

    Attributes
    ----------
    up
        The largest rise, which is not negative.
    down
        The largest fall, which is not positive.
    """

    up: FloatArray | float
    down: FloatArray | float


MaxBias.__module__ = "wrapomics.theory"  # so that pickles hold the public name


def _outlier_share(transform: Transform, eps: float) -> float:
    """Return the share of the transformed variance that a share ``eps`` of outliers can take."""
    A = constants(transform)[0]
    if eps in {0, 1}:
        return eps
    if isinstance(transform, _Ranks):  # they take the ranks at both ends
        edge = -float(ndtri(eps / 2))
        z, weights = quadrature([*transform._corners, edge])
        return float(np.sum((weights * transform.psi(z) ** 2)[abs(z) > edge])) / A
    return eps / (eps + (1 - eps) * A / transform._supremum**2)


def _clean_correlation(transform: Transform, eps: float, rho: float) -> float:
    """Return the correlation among the clean points, whose ranks the outliers push inwards."""
    if not isinstance(transform, _Ranks) or eps in {0, 1}:
        return float(xi(rho, transform=transform))

    def psi(z: np.ndarray) -> np.ndarray:
        return -np.sign(z) * transform._of_share(eps / 2 + (1 - eps) * ndtr(-abs(z)))

    shares = [(ndtr(-corner) - eps / 2) / (1 - eps) for corner in transform._corners]
    corners = [-float(ndtri(share)) for share in shares if share > 0]
    return product_moment(psi, corners, rho)[0] / product_moment(psi, corners, 1)[0]


@fill_docstring
def max_bias(
    eps: ArrayLike,
    *,
    rho: float = 0.0,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
) -> MaxBias:
    """Compute how far a share of outliers can move the correlation, up and down (section 2.2 of the paper).

    Location and scale are taken as known. For ranks, the outliers lie beyond both ends of the data.

    Parameters
    ----------
    eps
        The share of outliers, from 0 to 1.
    rho
        The true correlation. The bias is measured from ξ(``rho``).
    {transform, b, c}

    Returns
    -------
    ``(up, down)``, each of the shape of ``eps``.

    See Also
    --------
    breakdown_value : The share at which the bias can reverse a perfect correlation.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> print("{:.3f} {:.3f}".format(*wo.theory.max_bias(0.1, rho=0.5)))
    0.130 -0.368
    """
    chosen = _resolve(transform, b, c)
    rho = between("rho", rho, -1, 1, ends=True)
    start = float(xi(rho, transform=chosen))

    def one(share: float) -> tuple[float, float]:
        if math.isnan(share):
            return share, share
        taken = _outlier_share(chosen, share)
        rest = (1 - taken) * _clean_correlation(chosen, share, rho) - start
        return rest + taken, rest - taken

    up, down = np.vectorize(one, otypes=[float, float])(within_one("eps", eps, 0))
    return MaxBias(up[()], down[()])


@fill_docstring
def breakdown_value(*, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None) -> float:
    """Compute the least share of outliers that can turn a perfect correlation negative.

    Parameters
    ----------
    {transform, b, c}

    Returns
    -------
    A share from 0 to 0.5.

    See Also
    --------
    max_bias : The bias at any share.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> round(wo.theory.breakdown_value(), 3), round(wo.theory.breakdown_value(transform="spearman"), 3)
    (0.251, 0.206)
    """
    from scipy.optimize import brentq

    chosen = _resolve(transform, b, c)
    return round(float(brentq(lambda eps: _outlier_share(chosen, eps) - 0.5, 0, 1, xtol=1e-14)), 12)


_PAPER = (
    transforms.Pearson(),
    transforms.Quadrant(),
    transforms.Spearman(),
    transforms.NormalScores(),
    transforms.TruncatedNormalScores(0.05),
    transforms.TruncatedNormalScores(0.1),
    transforms.Sigmoid(),
    transforms.Huber(float(ndtri(0.95))),
    transforms.Huber(float(ndtri(0.9))),
    transforms.Wrap(1.5, 4),
    transforms.Wrap(1.3, 4),
)


def _row(transform: Transform) -> dict[str, float]:
    A, B = constants(transform)
    measures = (breakdown_value, efficiency, gross_error_sensitivity, rejection_point)
    return {measure.__name__: measure(transform=transform) for measure in measures} | {"correlation": B / math.sqrt(A)}


@fill_docstring
def table(transforms: Iterable[TransformLike] | None = None) -> pd.DataFrame:
    """Compare transforms; by default those in Table 2 of the paper, in its order.

    Parameters
    ----------
    transforms
        Names, or objects from :mod:`wrapomics.transforms`.

    Returns
    -------
    A row for each transform, with ``breakdown_value`` and ``efficiency`` as shares,
    ``gross_error_sensitivity``, ``rejection_point``, and the ``correlation`` of a normal variable
    with its transform.

    See Also
    --------
    wrapomics.pl.transforms : Draw the transforms.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.theory.table().loc["wrap, b=1.5, c=4"].round(3).tolist()
    [0.251, 0.89, 3.165, 4.0, 0.971]
    """
    chosen = _PAPER if transforms is None else [_resolve(each) for each in transforms]
    return pd.DataFrame(
        [_row(each) for each in chosen], index=pd.Index([each._label for each in chosen], name="transform")
    )
