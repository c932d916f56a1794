"""Store a DDC fit in an AnnData, and read it back. docs/slots.md lists the slots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix, as_matrix
from .._scaling.standardize import Status
from .._store.reading import read_record
from .._store.result import StoredResult
from .._store.staleness import Fingerprinter
from .._store.writing import prefixed, record, status_column
from .assessing import Detection
from .calibrated import CalibratedModel, ScalePrior
from .count_model import CountModel
from .model import Model, NeighborGraph
from .rescaling import Rescaling

# Our name for each matrix, and the end of its layer's name.
LAYERS = {"residuals": "residuals", "sparse_flags": "flags", "replacements": "replacements", "pvalues": "pvalues"}


def ddc_slots(detection: Detection, matrix: Matrix, key: str, source: dict[str, Any]) -> dict[str, Any]:
    """Return the slots for `write` to store.

    Those that only a calibrated or a rescaled fit has are otherwise None, and so are removed.
    """
    model = detection.model
    graph = detection.model.graph
    kinds = CountModel.PER_VARIABLE | CalibratedModel.PER_VARIABLE
    var: dict[str, Any] = dict.fromkeys(kinds)
    var |= {stored: getattr(model, name) for stored, name in model.PER_VARIABLE.items()}
    var |= {"status": status_column(model.status), "n_flagged": detection.variable_flagged}
    rescaling = model.rescaling if isinstance(model, Model) else None
    var |= {name: getattr(rescaling, name, None) for name in Rescaling.PER_VARIABLE}
    layers = {suffix: detection.cells.get(name) for name, suffix in LAYERS.items()}
    if isinstance(model, Model):
        layers["fingerprints"] = Fingerprinter(model.usable, model.compact.loc, model.compact.scale).layer(matrix)
    else:
        layers["fingerprints"] = detection.cells["fingerprints"]
    slots: dict[str, dict[str, Any]] = {
        "layers": layers,
        "obs": {
            "score": detection.row_scores,
            "outlier": detection.row_flags,
            "n_flagged": detection.row_flagged,
            "n_observed": detection.row_observed.astype(np.int64),
            "pvalue": detection.row_pvalues,
            "checksum": detection.row_checksums,
        },
        "var": var,
        "varp": {"correlations": graph.to_sparse(graph.correlations), "slopes": graph.to_sparse(graph.slopes)},
    }
    entry = record(
        model.params | source,
        search=model.search,
        recall=model.recall,
        cutoff=detection.cutoff,
        row_cutoff=detection.row_cutoff,
        n_rows=model.n_rows,
        n_obs=len(detection.outlyingness),
        n_analysed=len(model.usable),
    )
    names = ("row_loc", "row_scale") if isinstance(model, Model) else ("typical_surprise",)
    entry |= {name: getattr(model, name) for name in names}
    if rescaling is not None:
        entry["pseudo_count"] = rescaling.pseudo_count
    if isinstance(model, CalibratedModel):
        entry["scale_prior"] = model.prior.to_state()
        entry["tolerance"] = model.inflation_scale
    return prefixed(key, slots) | {"uns": {key: entry}}


@dataclass(frozen=True)
class StoredFit(StoredResult):
    """A DDC fit in an AnnData, which may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredFit:
        """Find the fit, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.fastddc")
        if "cutoff" not in entry:
            raise ValueError(f"adata.uns[{key!r}] is not a result of tl.fastddc or tl.ddc.")
        return cls(adata, key, entry)

    @property
    def lost(self) -> int:
        """How many analysed variables have been removed since."""
        return max(int(self.entry["n_analysed"]) - int((self.var("status") == "ok").sum()), 0)

    @property
    def of_cells(self) -> bool:
        """Whether it is a fit of the counts of single cells."""
        return bool(self.params.get("kind") == "cells")

    def _graph(self) -> NeighborGraph:
        graphs = (as_matrix(self._slot("varp", suffix)).loaded().values for suffix in ("correlations", "slopes"))
        return NeighborGraph.from_sparse(*graphs)

    def _status(self) -> np.ndarray:
        return np.array([Status[name] for name in self.var("status")], dtype=np.int8)

    def model(self) -> Model | CountModel:
        """Rebuild the model, for the variables that are still there."""
        if not self.of_cells:
            return self.bulk_model()
        arrays: dict[str, Any] = {name: self.var(name) for name in CountModel.PER_VARIABLE} | {"status": self._status()}
        arrays |= {"typical_surprise": np.asarray(self.entry["typical_surprise"]), "n_rows": int(self.entry["n_rows"])}
        return CountModel(params=self.params, graph=self._graph(), **arrays)

    def bulk_model(self) -> Model:
        """Rebuild a model that is not of cells."""
        kind = CalibratedModel if self.params["calibrated"] else Model
        arrays: dict[str, Any] = {name: self.var(stored) for stored, name in kind.PER_VARIABLE.items()}
        if kind is CalibratedModel:
            arrays["prior"] = ScalePrior.from_state(self.entry["scale_prior"])
            arrays["inflation_scale"] = float(self.entry["tolerance"])
        if "pseudo_count" in self.entry:
            arrays["rescaling"] = Rescaling(
                kind=self.params["kind"],
                pseudo_count=float(self.entry["pseudo_count"]),
                **{name: self.var(name) for name in Rescaling.PER_VARIABLE},
            )
        arrays["status"] = self._status()
        arrays |= {name: float(self.entry[name]) for name in ("recall", "row_loc", "row_scale")}
        return kind(
            n_rows=int(self.entry["n_rows"]),
            params=self.params,
            graph=self._graph(),
            search=str(self.entry["search"]),
            **arrays,
        )
