"""What a fitted correction expects of a sample without a batch effect, given its row of the sheet."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..._runtime.state import Part
from .._linear.columns import fitted_quantity, label_codes
from .._linear.design import Design


@dataclass(frozen=True, kw_only=True)
class Expected(Part):
    """Each variable's coefficients on the columns that a correction keeps. The fields' names are stored."""

    design: Design
    mean_row: np.ndarray  # of the fitted samples' design matrix
    coefficients: np.ndarray  # of shape (variables, columns of the design)
    noise: np.ndarray  # each variable's scale about its expected value, or 0 if it has none

    PER_VARIABLE = ("coefficients", "noise")
    PARTS: ClassVar = {"design": Design}

    @classmethod
    def of(cls, table: pd.DataFrame, coefficients: np.ndarray, noise: np.ndarray) -> Expected:
        """Build the part from a fit on the design of this table."""
        design = Design.of(table)
        return cls(design=design, mean_row=design.matrix(table).mean(axis=0), coefficients=coefficients, noise=noise)

    def rows(self, sheet: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the design matrix of new samples, and for each covariate whether the fit knows their values.

        Where it does not, as in a gap or a new group, the mean of the fitted samples stands.
        """
        design, X, is_known = self.design, np.tile(self.mean_row, (len(sheet), 1)), {}
        for name in design.covariates:
            at, column = np.flatnonzero(design.names == name), sheet[name]
            if design.scales[at[0]] == 0:
                codes = label_codes(design.groups[at], column)
                known, terms = codes >= 0, codes[:, None] == np.arange(len(at))
            else:
                values = fitted_quantity(column)
                known, terms = np.isfinite(values), (values[:, None] - design.centres[at]) / design.scales[at]
            X[:, at + 1] = np.where(known[:, None], terms, X[:, at + 1])
            is_known[name] = known
        return X, pd.DataFrame(is_known, sheet.index, dtype=bool)
