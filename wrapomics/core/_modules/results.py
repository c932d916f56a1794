"""What `modules` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from ..._docs import fill_docstring
from ..._matrix import as_matrix, as_rows
from ..._runtime.checks import whole_number
from ..._runtime.messages import counted, warn_once
from ..._runtime.parallel import running
from ..._runtime.pickling import PlainPickle, PrivateField
from ..._types import MatrixLike
from .._new_data.matching import check_width
from .fitting import hub_table
from .model import ModuleModel
from .traits import correlate_traits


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
    """

    labels: pd.Series
    membership: pd.Series
    eigengenes: pd.DataFrame
    _model: ModuleModel

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (PrivateField("model", "_model", ModuleModel.from_state),)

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

    def traits(self, traits: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """Correlate the eigengenes with traits, as :func:`wrapomics.get.module_traits` does.

        Parameters
        ----------
        traits
            A column for each trait. Rows are matched by their labels.

        Returns
        -------
        A frame with ``module``, ``trait``, ``r``, ``p``, ``q`` and ``n``, from the smallest p-value up.
        """
        table = pd.DataFrame(traits)
        if not table.index.equals(self.eigengenes.index):
            table = table.reindex(self.eigengenes.index)
        return correlate_traits(self.eigengenes, table)

    @fill_docstring
    def apply(self, X: MatrixLike, *, n_jobs: int | None = None) -> pd.DataFrame:
        """Compute the eigengenes of new rows.

        Parameters
        ----------
        X
            The rows, or one row. A frame's columns are matched by name, and those that it lacks are left out.
        {n_jobs}

        Returns
        -------
        A column for each module.
        """
        matrix = as_matrix(as_rows(X))
        if matrix.labels.columns is None:
            check_width(matrix, len(self.labels))
            matrix.labels = replace(matrix.labels, columns=self.labels.index)
        with running(n_jobs, None):
            values, notes = self._model.project(matrix, self.labels.index[self.labels.notna()])
        warn_once(notes)
        return pd.DataFrame(values, matrix.axis_labels()[0], self.eigengenes.columns)

    project = apply
