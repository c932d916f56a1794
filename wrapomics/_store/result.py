"""Read the slots of a result that is stored under a key."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix, as_matrix
from .._types import LabelledValues
from .reading import column, read_matrix, written_columns


@dataclass(frozen=True)
class StoredResult:
    """The slots whose names start with ``key``, and their ``entry`` in ``uns``."""

    adata: AnnData
    key: str
    entry: dict[str, Any]

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, as plain Python values."""
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.entry["params"].items()
        }

    def _slot(self, slot: str, suffix: str) -> LabelledValues:
        name = f"{self.key}_{suffix}"
        holder = getattr(self.adata, slot)
        if name not in holder:
            raise ValueError(
                f"The stored fit lacks adata.{slot}[{name!r}]. Run wrapomics.tl.{self.params['method']} again."
            )
        return column(self.adata, slot, name).to_numpy() if slot in {"obs", "var"} else holder[name]

    def obs(self, suffix: str) -> np.ndarray:
        """Return the fit's column of ``obs`` with this suffix."""
        return np.asarray(self._slot("obs", suffix))

    def var(self, suffix: str) -> np.ndarray:
        """Return the fit's column of ``var`` with this suffix."""
        return np.asarray(self._slot("var", suffix))

    def layer(self, suffix: str) -> Matrix:
        """Return the fit's layer with this suffix."""
        return as_matrix(self._slot("layers", suffix))

    def has_obs(self, suffix: str) -> bool:
        """Return whether the result wrote a column of ``obs`` with this suffix, and that is still there."""
        return f"{self.key}_{suffix}" in written_columns(self.adata, self.key, "obs")

    def has_layer(self, suffix: str) -> bool:
        """Return whether the fit's layer with this suffix exists."""
        return f"{self.key}_{suffix}" in self.adata.layers

    def data(self) -> Matrix:
        """Return the matrix that was analysed, as it is now."""
        return read_matrix(self.adata, self.params.get("layer"))
