"""Correlate eigengenes with traits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._runtime.messages import held_warnings, listed, warn_once
from .._cohort.design import is_quantity, quantity_values
from .._correlation.api import corr
from .._pvalues import qvalues
from .._scaling.options import MIN_VALUES
from .._scaling.standardize import MAX_DISCRETE_LEVELS

TRAIT_COLUMNS = ("module", "trait", "r", "p", "q", "n")
_MAX_GROUPS = 30  # a column with more names things such as donors, and not groups


def _as_numbers(name: str, column: pd.Series) -> dict[str, np.ndarray]:
    """Return a quantity as it is, and groups as a 0/1 column for each, or for the second of two."""
    if is_quantity(column) or pd.api.types.is_bool_dtype(column):
        values = quantity_values(column if is_quantity(column) else column.astype("Float64"))
        return {name: np.where(np.isfinite(values), values, np.nan)}
    groups = pd.Categorical(column).remove_unused_categories()
    count = len(groups.categories)
    if count > _MAX_GROUPS or count == column.count():
        return {}
    shown = range(1 if count == 2 else 0, count)
    return {f"{name}: {groups.categories[at]}": np.where(groups.codes < 0, np.nan, groups.codes == at) for at in shown}


def _one_trait(eigengenes: np.ndarray, trait: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each eigengene's correlation with a trait, its p-value, and its number of samples.

    Against a trait of a few levels, neither side is wrapped: that would erase a small group which differs clearly.
    An eigengene is a mean of wrapped values, so it has no wild ones.
    """
    known = ~np.isnan(trait)
    x, y = eigengenes[known], trait[known]
    is_discrete = len(np.unique(y)) <= MAX_DISCRETE_LEVELS
    with held_warnings():  # they are about variables that stay as they are, which is expected of traits
        r, p = corr(x, y[:, None], transform="pearson" if is_discrete else "wrap", pairwise=True, pvalues=True)
    return np.ravel(r), np.ravel(p), (~np.isnan(x)).sum(axis=0)


def correlate_traits(eigengenes: pd.DataFrame, traits: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each module and trait, from the smallest p-value up. The two frames have the same rows."""
    if eigengenes.shape[1] == 0:
        raise ValueError("No module was found, so there is nothing to relate to traits.")
    numbers: dict[str, np.ndarray] = {}
    skipped = []
    for name, column in traits.items():
        usable = {
            label: values
            for label, values in _as_numbers(str(name), column).items()
            if (~np.isnan(values)).sum() >= MIN_VALUES and np.nanmin(values) < np.nanmax(values)
        }
        numbers |= usable
        skipped += [] if usable else [name]
    reason = "a trait needs three values that differ, or a few groups of several samples"
    if not numbers:
        raise ValueError(f"There is no usable trait among {listed(traits.columns) or 'no columns'}: {reason}.")
    warn_once([f"Left out {listed(skipped)}: {reason}."] if skipped else [])
    results = [_one_trait(eigengenes.to_numpy(np.float64), values) for values in numbers.values()]
    r, p, n = map(np.concatenate, zip(*results, strict=True))
    trait, module = np.divmod(np.arange(len(r)), eigengenes.shape[1])
    names = pd.Categorical.from_codes(module, eigengenes.columns), pd.Categorical.from_codes(trait, list(numbers))
    table = pd.DataFrame(dict(zip(TRAIT_COLUMNS, (*names, r, p, qvalues(p), n), strict=True)))
    return table.sort_values("p", kind="stable", ignore_index=True)
