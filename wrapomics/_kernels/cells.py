"""The one class of this package that pickles of format 1 name, under the path that they name."""

from typing import NamedTuple

import numpy as np


class CellMap(NamedTuple):
    """The form in which `DDCImputer` held the values for its remaining gaps."""

    shape: tuple[float, ...]
    rules: np.ndarray  # of shape (6, n_features)

    @property
    def fill_values(self) -> np.ndarray:
        """The value that fills each feature's gaps."""
        return np.asarray(self.rules[4])
