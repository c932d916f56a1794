"""The paper's Table 2."""

from __future__ import annotations

import math
from collections.abc import Iterable

import pandas as pd
from scipy.special import ndtri

from .. import transforms
from .._docs import fill_docstring
from ..transforms import Transform, TransformLike, _resolve
from ._bias import breakdown_value
from ._influence import efficiency, gross_error_sensitivity, rejection_point
from ._integrals import constants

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
