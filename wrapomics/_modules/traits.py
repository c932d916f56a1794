"""Correlate eigengenes with traits, over samples or over subjects, such as donors, whose rows are not independent."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._columns import as_numbers, has_few_levels
from .._correlation.api import corr
from .._design.given import Given
from .._matrix import Labels
from .._runtime.messages import counted, held_warnings, listed, warn_once, worded
from .._scaling.standardize import MAX_DISCRETE_LEVELS, MIN_VALUES
from .._stats import qvalues, row_quantiles, row_scales, row_z_scores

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


def _one_trait(eigengenes: np.ndarray, trait: np.ndarray, design: pd.DataFrame | None) -> TraitTest:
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
    n = (~np.isnan(x)).sum(axis=0)
    if design is not None:  # with all the rows, so that a trait with few values gets NaN where `corr` would refuse
        x, y, bounded = (
            eigengenes,
            trait,
            pd.Series(bounded, np.flatnonzero(known)).reindex(range(len(trait))).to_numpy(),
        )
    test = partial(corr, covariates=design, pairwise=True, pvalues=True)
    with held_warnings():  # they are about variables that stay as they are, which is expected of traits
        r, p = map(np.ravel, test(x, bounded[:, None], transform="pearson"))
        if is_wrapped.any():
            r[is_wrapped], p[is_wrapped] = map(np.ravel, test(x[:, is_wrapped], y[:, None]))
    return r, p, n


def usable_numbers(name: str, column: pd.Series) -> dict[str, np.ndarray]:
    """Return a quantity, or a 0/1 trait for each group, as far as they have enough values and vary."""
    return {
        label: values
        for label, values in as_numbers(name, column).items()
        if (~np.isnan(values)).sum() >= MIN_VALUES and np.nanmin(values) < np.nanmax(values)
    }


def across_rows(
    eigengenes: pd.DataFrame, name: str, column: pd.Series, design: pd.DataFrame | None = None
) -> dict[str, TraitTest]:
    """Test the traits that one column gives, with the rows as independent samples."""
    values = eigengenes.to_numpy(np.float64)
    return {label: _one_trait(values, trait, design) for label, trait in usable_numbers(name, column).items()}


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


def unexplained(traits: pd.DataFrame, design: pd.DataFrame | None) -> pd.DataFrame:
    """Leave out, with a warning, the traits that the modules' ``design``, a `given_table`, explains wholly."""
    if design is None:
        return traits
    given = Given.of(design, Labels(), least_df=0)

    def is_explained(name: object) -> bool:
        numbers = np.array(list(usable_numbers(str(name), traits[name].iloc[given.rows]).values()))
        return (
            bool(len(numbers))
            and not np.nan_to_num(given.residuals(row_z_scores(numbers) + 0 * numbers)).round(6).any()
        )

    names = [name for name in traits if name in design or is_explained(name)]
    note = f"The eigengenes are free of {listed(design.columns)}, and so cannot be related to {listed(names)}."
    if names and len(names) == traits.shape[1]:
        raise ValueError(f"{note} For that, find the modules without those covariates.")
    warn_once([note] if set(names) - set(design) else [])
    return traits.drop(columns=names)


def correlate_traits(
    eigengenes: pd.DataFrame, traits: pd.DataFrame, design: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Test each module against each trait. The frames have the same rows, which are independent given the design."""
    check_modules(eigengenes)
    tests = {str(name): across_rows(eigengenes, str(name), column, design) for name, column in traits.items()}
    return trait_table(eigengenes.columns, tests)


_CELL_TYPES = re.compile("type|clust|leiden|louvain|annot|lineage|subpop|class|state|phase", re.IGNORECASE)


def _is_constant(traits: pd.DataFrame, subjects: np.ndarray) -> pd.Series:
    """Return whether each trait has one value for each subject."""
    return traits[subjects >= 0].groupby(subjects[subjects >= 0]).nunique().max() <= 1


def _within_subjects(eigengenes: pd.DataFrame, trait: np.ndarray, subjects: np.ndarray) -> TraitTest | None:
    """Correlate within the subjects, and test by a t test whether their own slopes have a mean of 0."""
    known = ~np.isnan(trait)
    y = pd.Series(trait[known])
    y = y if y.nunique() <= MAX_DISCRETE_LEVELS else y.rank()
    x, subjects = pd.DataFrame(eigengenes.to_numpy(np.float64)[known]), subjects[known]
    by_subject = y.groupby(subjects)
    is_used = by_subject.nunique() > 1
    if is_used.sum() < MIN_VALUES:
        return None
    x, y = x - x.groupby(subjects).transform("mean"), y - by_subject.transform("mean")
    products, y_squares = x.mul(y, axis=0).groupby(subjects).sum()[is_used], (y**2).groupby(subjects).sum()[is_used]
    r = products.sum() / np.sqrt((x**2).groupby(subjects).sum()[is_used].sum() * y_squares.sum())
    terms = products.div(np.sqrt(y_squares), axis=0)  # the slopes, weighted by their precision
    t = (terms.mean() / terms.sem()).to_numpy()
    return r.to_numpy(), 2 * stdtr(len(terms) - 1, -abs(t)), np.full(len(t), len(terms))


def correlate_over_subjects(eigengenes: pd.DataFrame, traits: pd.DataFrame, subjects: pd.Series) -> pd.DataFrame:
    """Return the table of `correlate_traits`, in which n counts subjects. All three have the same rows.

    A trait of the subjects is correlated with their mean eigengenes. One that varies within them is tested there.
    """
    check_modules(eigengenes)
    codes = pd.factorize(subjects)[0]
    is_used = (codes >= 0) & eigengenes.notna().any(axis=1).to_numpy()
    if (n := len(np.unique(codes[is_used]))) < MIN_VALUES:
        raise ValueError(f"A test over subjects needs at least {MIN_VALUES} of them; got {n}.")
    eigengenes, traits, codes = eigengenes[is_used], traits[is_used], codes[is_used]
    means, is_constant = eigengenes.groupby(codes).mean(), _is_constant(traits, codes)
    tests: dict[str, dict[str, TraitTest]] = {}
    for name, column in traits.items():
        if is_constant[name]:
            tests[str(name)] = across_rows(means, str(name), column.groupby(codes).first())
        else:
            numbers = usable_numbers(str(name), column)
            own = {label: _within_subjects(eigengenes, values, codes) for label, values in numbers.items()}
            tests[str(name)] = {label: test for label, test in own.items() if test is not None}
    return trait_table(eigengenes.columns, tests)


def guess_subjects(traits: pd.DataFrame, groups: pd.DataFrame, option: str) -> tuple[pd.DataFrame, pd.Series]:
    """Choose the column of ``groups`` that the most traits are constant in, and return those traits and that column."""
    constant = {
        name: _is_constant(traits, pd.factorize(groups[name])[0]).drop(name, errors="ignore")
        for name in sorted(groups.columns, key=lambda name: -groups[name].nunique())
        if not _CELL_TYPES.search(str(name))
    }
    remedy = f"Pass {worded(python=option + '=', command_line='--subject')} to say which donor each cell is from"
    if not any(each.any() for each in constant.values()):
        raise ValueError(f"Cells of one donor are not independent, so traits are tested over donors. {remedy}.")
    name = max(constant, key=lambda name: constant[name].sum())
    kept, others = (constant[name].index[constant[name] == value] for value in (True, False))
    notes = [f"Tested over the {counted(groups[name].nunique(), 'group')} of {name!r}, and not over cells."]
    if len(others):
        notes.append(f"Left out what varies within them: {listed(others)}.")
    notes.append(f"{remedy}, if these are not the donors{', or to test the rest' * bool(len(others))}.")
    warn_once(notes)
    return traits[kept], groups[name]
