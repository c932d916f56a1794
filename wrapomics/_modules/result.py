"""What `modules` returns, and how modules relate to traits."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from .._correlation.api import corr
from .._counts.finding import cell_counts, group_codes, per_cell
from .._design.columns import as_numbers, has_few_levels, holds_repeated_subjects
from .._docs import fill_docstring
from .._matrix import Labels, Matrix, as_matrix, as_rows
from .._new_data import check_width, match_names
from .._runtime.checks import whole_number
from .._runtime.messages import counted, held_warnings, listed, warn_once, worded
from .._runtime.parallel import running
from .._runtime.pickling import PlainPickle, PrivateField, State
from .._scaling.standardize import MAX_DISCRETE_LEVELS, MIN_VALUES
from .._stats import qvalues, row_quantiles, row_scales
from .._types import Covariates, MatrixLike
from .._values.normalizing import Preparation
from .model import CountModuleModel, ModuleModel, Stability, module_names

# Correlate eigengenes with traits.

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


# Relate modules to traits over subjects, such as donors, whose rows are not independent.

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


# What `modules` returns.


class ModuleFit(NamedTuple):
    """Each gene's module, or -1, and its membership; each sample's eigengenes; the graph; and the model."""

    labels: np.ndarray
    membership: np.ndarray
    eigengenes: np.ndarray
    graph: sparse.csr_matrix
    model: ModuleModel | CountModuleModel
    stability: Stability
    status: np.ndarray | None = None  # of each gene, for counts
    preparation: Preparation | None = None  # of raw bulk values

    @property
    def names(self) -> pd.Index:
        """The modules' names."""
        return module_names(self.model.count)

    def categorical(self) -> pd.Categorical:
        """Return each gene's module by name, missing for a gene in none."""
        return pd.Categorical.from_codes(self.labels, self.names)


def hub_table(modules: pd.Series, membership: pd.Series, n: int | None) -> pd.DataFrame:
    """List the ``n`` genes of each module that follow its eigengene most closely, or all its genes."""
    table = pd.DataFrame({"module": modules.array, "variable": modules.index, "membership": membership.to_numpy()})
    table = table.iloc[np.lexsort((-table["membership"].abs(), table["module"].cat.codes))].dropna(subset="module")
    return (table if n is None else table.groupby("module", observed=True).head(n)).reset_index(drop=True)


def prepared_like(matrix: Matrix, preparation: Preparation | None, fitted: pd.Index) -> Matrix:
    """Change new samples as the fit's were, if they were. Their variables are matched to the ``fitted`` by name."""
    if preparation is None:
        return matrix
    return preparation.for_variables(match_names(fitted, matrix.axis_labels()[1])).apply(matrix)


def model_from_state(state: State) -> ModuleModel | CountModuleModel:
    """Rebuild a stored model of either kind."""
    return (CountModuleModel if "rate" in state else ModuleModel).from_state(state)


@dataclass(frozen=True, eq=False, repr=False)
class Modules(PlainPickle):
    """The result of :func:`modules`.

    Attributes
    ----------
    labels
        Each column's module, ``"M1"`` for the largest, or missing if it is in none.
    membership
        Each column's correlation with its module's eigengene.
    eigengenes
        Each module's value in each row, with a standard deviation of about 1.
    status
        For counts of cells, ``"ok"`` for each gene, or why it was not judged, such as ``"rare"``.
    stability
        A row for each module, as :func:`wrapomics.get.module_stability` gives.
    """

    labels: pd.Series
    membership: pd.Series
    eigengenes: pd.DataFrame
    _model: ModuleModel | CountModuleModel
    status: pd.Series | None = None
    _within: pd.DataFrame | None = None
    stability: pd.DataFrame | None = None
    _preparation: Preparation | None = None

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (
        PrivateField("model", "_model", model_from_state),
        PrivateField("within", "_within"),
        PrivateField("preparation", "_preparation", Preparation.from_state),
    )

    def __repr__(self) -> str:
        modules = counted(self.eigengenes.shape[1], "module")
        return f"Modules({modules}, with {self.labels.count():,} of {len(self.labels):,} variables)"

    def hubs(self, n: int | None = 10) -> pd.DataFrame:
        """List the columns that follow their module's eigengene most closely.

        Parameters
        ----------
        n
            How many for each module. ``None`` lists all.

        Returns
        -------
        A frame with ``module``, ``variable`` and ``membership``.
        """
        return hub_table(self.labels, self.membership, None if n is None else whole_number("n", n, 1))

    def traits(self, traits: pd.DataFrame | pd.Series, *, subjects: Covariates | None = None) -> pd.DataFrame:
        """Correlate the eigengenes with traits, as :func:`wrapomics.get.module_traits` does.

        Parameters
        ----------
        traits
            A column for each trait. Rows are matched by their labels.
        subjects
            Each row's donor or animal, to test over those. Cells need it, unless ``within`` gave their donors. For
            samples, the default is a column of ``traits`` that is called "donor", "patient" or the like.

        Returns
        -------
        A frame with ``module``, ``trait``, ``r``, ``p``, ``q`` and ``n``, from the smallest p-value up.
        """
        table = pd.DataFrame(traits)
        if not table.index.equals(self.eigengenes.index):
            table = table.reindex(self.eigengenes.index)
        if subjects is None and isinstance(self._model, ModuleModel):
            named = [name for name, column in table.items() if holds_repeated_subjects(column)][:1]
            if named and table.shape[1] > 1:
                subjects, table = table[named[0]], table.drop(columns=named)
        if subjects is not None:
            given = per_cell("subjects", subjects, Labels(index=table.index), len(table))
            return correlate_over_subjects(self.eigengenes, table, pd.Series(group_codes(given)).replace(-1, np.nan))
        if isinstance(self._model, ModuleModel):
            return correlate_traits(self.eigengenes, table)
        groups = pd.DataFrame() if self._within is None else self._within
        return correlate_over_subjects(self.eigengenes, *guess_subjects(table, groups, "subjects"))

    @fill_docstring
    def apply(self, X: MatrixLike, *, depth: Covariates | None = None, n_jobs: int | None = None) -> pd.DataFrame:
        """Compute the eigengenes of new rows.

        Parameters
        ----------
        X
            The rows, or one row. A frame's columns are matched by name, and those that it lacks are left out.
        depth
            For modules of counts, each new cell's depth, on the scale of the fit. The default is its sum over ``X``.
        {n_jobs}

        Returns
        -------
        A column for each module.
        """
        matrix = as_matrix(as_rows(X))
        if matrix.labels.columns is None:
            check_width(matrix, len(self.labels))
            matrix.labels = replace(matrix.labels, columns=self.labels.index)
        genes = self.labels.index[self.labels.notna()]
        with running(n_jobs, None):
            if isinstance(self._model, CountModuleModel):
                cells = cell_counts(matrix, "counts", depth)
                assert cells is not None
                values, notes = self._model.project(cells.matrix, genes, cells.depth, len(self.labels))
            elif depth is None:
                values, notes = self._model.project(prepared_like(matrix, self._preparation, self.labels.index), genes)
            else:
                raise ValueError("depth is for the modules of single cells.")
        warn_once(notes)
        return pd.DataFrame(values, matrix.axis_labels()[0], self.eigengenes.columns)
