"""Innocent readings of a sample that lies with another group, or far from its own: what another column explains."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._linear.roles import may_explain_labels, names_batches
from .labels import WrongLabel, is_nested


def _codes(column: pd.Series) -> np.ndarray:
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def subgroups(
    samples: Sequence[int], groups: np.ndarray, others: pd.DataFrame, covariates: Sequence[str]
) -> dict[str, list[int]]:
    """Return, for other columns, the samples that together make up most of one of its levels within their group.

    A column counts if it is a covariate, or if it divides the groups further, as mixtures divide a tissue.
    """
    is_odd = pd.Series(np.isin(np.arange(len(groups)), samples))
    found, known = {}, groups >= 0
    for name, column in others.items():
        if name in covariates or may_explain_labels(column) or is_nested(_codes(column)[known], groups[known]):
            cells = is_odd.groupby([groups, _codes(column)]).transform
            is_explained = is_odd & (cells("sum") > 1) & (cells("mean") > 0.5) & column.notna().to_numpy()
            if is_explained.any():
                found[str(name)] = np.flatnonzero(is_explained).tolist()
                is_odd &= ~is_explained
    return found


def coinciding(change: list[WrongLabel], labels: pd.Series, others: pd.DataFrame) -> list[str]:
    """Return the other columns that divide the samples of the groups concerned as the changed labels do.

    Batches may divide them further.
    """
    changed = labels.copy()
    changed.iloc[[each.sample for each in change]] = [each.other for each in change]
    rows = changed.isin([*labels.iloc[[each.sample for each in change]], *(each.other for each in change)]).to_numpy()
    codes = _codes(changed[rows])
    return [
        str(name)
        for name, column in others.items()
        if is_nested(own := _codes(column[rows]), codes) and (names_batches(name) or is_nested(codes, own))
    ]
