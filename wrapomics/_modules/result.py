"""What `modules` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import cleaned, holds_repeated_subjects
from .._counts.census import group_codes
from .._counts.finding import cell_counts
from .._design.given import given_table, per_sample
from .._docs import fill_docstring
from .._matrix import Labels, Matrix, as_matrix, as_rows
from .._new_data import check_width, match_names
from .._runtime.checks import whole_number
from .._runtime.messages import counted, warn_once
from .._runtime.parallel import running
from .._scaling.standardize import STATUS_NAMES
from .._schema import Pickled, State, stored
from .._types import Covariates, MatrixLike
from .._values.normalizing import Preparation
from .model import CountModuleModel, ModuleModel
from .traits import correlate_over_subjects, correlate_traits, guess_subjects, unexplained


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modules(Pickled):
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

    labels: pd.Series = stored("var", "")
    membership: pd.Series = stored("var")
    _gene_stability: np.ndarray | None = stored("var", "stability", default=None)
    status: pd.Series | None = stored("var", categories=STATUS_NAMES, default=None)
    eigengenes: pd.DataFrame = stored("obsm", "")
    _graph: sparse.csr_matrix | None = stored("varp", "", default=None)
    stability: pd.DataFrame | None = None
    _model: ModuleModel | CountModuleModel = stored(part=model_from_state)
    _within: pd.DataFrame | None = stored(default=None)  # for samples, the whole `given_table`
    _preparation: Preparation | None = stored(part=Preparation, default=None)  # of raw bulk values

    __module__ = "wrapomics"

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
        table = pd.DataFrame({name: cleaned(column) for name, column in table.items()}, table.index)
        design = self._within if isinstance(self._model, ModuleModel) else None
        if subjects is None and isinstance(self._model, ModuleModel):
            named = [name for name, column in table.items() if holds_repeated_subjects(column)][:1]
            if named and table.shape[1] > 1:
                subjects, table = table[named[0]], table.drop(columns=named)
        table = unexplained(table, design)
        if subjects is not None:
            given = per_sample("subjects", subjects, Labels(index=table.index), len(table))
            return correlate_over_subjects(self.eigengenes, table, pd.Series(group_codes(given)).replace(-1, np.nan))
        if isinstance(self._model, ModuleModel):
            return correlate_traits(self.eigengenes, table, design)
        groups = pd.DataFrame() if self._within is None else self._within
        return correlate_over_subjects(self.eigengenes, *guess_subjects(table, groups, "subjects"))

    @fill_docstring
    def apply(
        self,
        X: MatrixLike,
        *,
        depth: Covariates | None = None,
        within: Covariates | None = None,
        covariates: Covariates | None = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Compute the eigengenes of new rows.

        Parameters
        ----------
        X
            The rows, or one row. A frame's columns are matched by name, and those that it lacks are left out.
        depth
            For modules of counts, each new cell's depth, on the scale of the fit. The default is its sum over ``X``.
        within, covariates
            The new samples' own, if the modules were found given such. A label stands for the group that had it in the
            fit, and any other group is centred on its own samples.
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
        table = given_table(covariates, within, matrix.labels, matrix.shape[0])
        if table.shape[1] and self._model.count and getattr(self._model, "effects", None) is None:
            raise ValueError("Only modules of samples that were found given covariates take them out of new rows.")
        with running(n_jobs, None):
            if isinstance(self._model, CountModuleModel):
                cells = cell_counts(matrix, "counts", depth)
                assert cells is not None
                values, notes = self._model.project(cells.matrix, genes, cells.depth, len(self.labels))
            elif depth is None:
                values, notes = self._model.project(
                    prepared_like(matrix, self._preparation, self.labels.index), genes, table
                )
            else:
                raise ValueError("depth is for the modules of single cells.")
        warn_once(notes)
        return pd.DataFrame(values, matrix.axis_labels()[0], self.eigengenes.columns)
