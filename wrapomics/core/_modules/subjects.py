"""Relate modules to traits over subjects, such as donors, whose rows are not independent."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..._runtime.messages import counted, listed, warn_once, worded
from .._scaling.options import MIN_VALUES
from .._scaling.standardize import MAX_DISCRETE_LEVELS
from .traits import TraitTest, across_rows, check_modules, trait_table, usable_numbers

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
