"""Correlate eigengenes with traits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._runtime.messages import held_warnings, listed, warn_once
from .._correlation.api import corr
from .._linear.columns import as_numbers, has_few_levels
from .._scaling.options import MIN_VALUES
from .._scaling.standardize import MAX_DISCRETE_LEVELS
from .._stats.pvalues import qvalues
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_scales

TraitTest = tuple[np.ndarray, np.ndarray, np.ndarray]  # r, p and n, for each module

TRAIT_COLUMNS = ("module", "trait", "r", "p", "q", "n")
# So many values beyond `_FAR` standard deviations are a group. Among normal ones, 0.3% lie there.
_FAR = 3.0
_MIN_GROUP, _MIN_GROUP_SHARE = 3, 0.08


def _has_far_group(values: np.ndarray) -> np.ndarray:
    """Return whether each row has too many values far from its median for them to be mistakes."""
    deviations = values - row_quantiles(values, 0.5)[:, None]
    n_far = (abs(deviations) > _FAR * row_scales(deviations, resistant=True)[:, None]).sum(axis=1)
    return np.asarray(n_far >= max(_MIN_GROUP, _MIN_GROUP_SHARE * values.shape[1]))


def _one_trait(eigengenes: np.ndarray, trait: np.ndarray) -> TraitTest:
    """Return each eigengene's correlation with a trait, its p-value, and its number of samples.

    Wrapping would erase a small group that differs clearly, such as the top dose. So where the trait has a few levels,
    or either side has a far group, neither is wrapped, and the trait's ranks bound its pull instead. An eigengene is
    a mean of wrapped values, so it has no wild ones.
    """
    known = ~np.isnan(trait)
    x, y = eigengenes[known], trait[known]
    n_levels = len(np.unique(y))
    has_levels = n_levels <= MAX_DISCRETE_LEVELS or has_few_levels(n_levels, len(y))
    is_wrapped = ~(has_levels | _has_far_group(y[None]) | _has_far_group(x.T))
    bounded = y if n_levels <= MAX_DISCRETE_LEVELS else pd.Series(y).rank().to_numpy()
    with held_warnings():  # they are about variables that stay as they are, which is expected of traits
        r, p = map(np.ravel, corr(x, bounded[:, None], transform="pearson", pairwise=True, pvalues=True))
        if is_wrapped.any():
            r[is_wrapped], p[is_wrapped] = map(
                np.ravel, corr(x[:, is_wrapped], y[:, None], pairwise=True, pvalues=True)
            )
    return r, p, (~np.isnan(x)).sum(axis=0)


def usable_numbers(name: str, column: pd.Series) -> dict[str, np.ndarray]:
    """Return a quantity, or a 0/1 trait for each group, as far as they have enough values and vary."""
    return {
        label: values
        for label, values in as_numbers(name, column).items()
        if (~np.isnan(values)).sum() >= MIN_VALUES and np.nanmin(values) < np.nanmax(values)
    }


def across_rows(eigengenes: pd.DataFrame, name: str, column: pd.Series) -> dict[str, TraitTest]:
    """Test the traits that one column gives, with the rows as independent samples."""
    values = eigengenes.to_numpy(np.float64)
    return {label: _one_trait(values, trait) for label, trait in usable_numbers(name, column).items()}


def check_modules(eigengenes: pd.DataFrame) -> None:
    """Raise if there is no module."""
    if eigengenes.shape[1] == 0:
        raise ValueError("No module was found, so there is nothing to relate to traits.")


def trait_table(modules: pd.Index, by_column: dict[str, dict[str, TraitTest]]) -> pd.DataFrame:
    """Return a row for each module and trait, from the smallest p-value up, and warn of the columns without a test."""
    tests = {label: test for own in by_column.values() for label, test in own.items()}
    reason = "a trait needs three values that differ, or a few groups of several samples"
    if not tests:
        raise ValueError(f"There is no usable trait among {listed(by_column) or 'no columns'}: {reason}.")
    skipped = [name for name, own in by_column.items() if not own]
    warn_once([f"Left out {listed(skipped)}: {reason}."] if skipped else [])
    r, p, n = map(np.concatenate, zip(*tests.values(), strict=True))
    trait, module = np.divmod(np.arange(len(r)), len(modules))
    names = pd.Categorical.from_codes(module, modules), pd.Categorical.from_codes(trait, list(tests))
    table = pd.DataFrame(dict(zip(TRAIT_COLUMNS, (*names, r, p, qvalues(p), n), strict=True)))
    return table.sort_values("p", kind="stable", ignore_index=True)


def correlate_traits(eigengenes: pd.DataFrame, traits: pd.DataFrame) -> pd.DataFrame:
    """Test each module against each trait. The two frames have the same rows, which are independent."""
    check_modules(eigengenes)
    tests = {str(name): across_rows(eigengenes, str(name), column) for name, column in traits.items()}
    return trait_table(eigengenes.columns, tests)
