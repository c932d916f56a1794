"""Store a DDC fit in an AnnData, read it back, and tell whether it is stale. docs/slots.md lists the slots."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._counts.slots import counts_again, counts_of, units_of
from .._matrix import Matrix, as_matrix
from .._new_data import align_by_name
from .._prepare.reference import key_in_reference, new_values
from .._runtime.messages import warn
from .._scaling.standardize import StandardizeOptions
from .._store.reading import check_anndata, read_matrix
from .._store.result import Evidence, StoredResult, slots_of
from .._store.staleness import Fingerprinter, check_not_wrapped
from .._store.writing import source_params, write
from .._types import Covariates, Values, VariableMask
from .assessing import Detection, apply_model, row_checksums
from .calibrated import CalibratedModel
from .count_assessing import apply_count_model, detect_counts, imputed_counts, with_imputed
from .count_model import CountModel
from .model import Model, NeighborGraph
from .options import DDCOptions
from .rescaling import Rescaling
from .result import DDCModel, DDCResult, check_no_depth, detect, detect_quietly, result_of

if TYPE_CHECKING:
    from anndata import AnnData

DEFAULT_KEY = "ddc"
LAYERS = ("residuals", "sparse_flags", "replacements")  # what a detection needs in order to be stored
_CHECKSUM_TOLERANCE = 1e-5  # in z-scores; it allows for a change between float32 and float64
_RESIDUAL_TOLERANCE = 1e-3  # likewise, in residual scales


def ddc_slots(detection: Detection, matrix: Matrix, key: str, source: dict[str, Any]) -> dict[str, Any]:
    """Return the slots for `write` to store."""
    model, graph = detection.model, detection.model.graph
    result = result_of(detection, DDCModel(model, None, False))
    if isinstance(model, Model):
        fingerprinter = Fingerprinter(model.usable, model.compact.loc, model.compact.scale)
        result = replace(result, _fingerprints=fingerprinter.layer(matrix))
    varp = {"correlations": graph.to_sparse(graph.correlations), "slopes": graph.to_sparse(graph.slopes)}
    uns = {"cutoff": detection.cutoff, "row_cutoff": detection.row_cutoff}
    uns |= {"n_obs": matrix.shape[0], "n_analysed": len(model.usable)}
    return slots_of(key, model.params | source, model, result, varp=varp, uns=uns)


def _checksums_agree(part: Matrix, span: slice, *, model: Model, stored: np.ndarray) -> bool:
    return np.allclose(row_checksums(part, model), stored[span], rtol=0, atol=_CHECKSUM_TOLERANCE)


def _flagged_values_agree(
    data: Matrix, _: slice, flags: Matrix, replacements: Matrix, residuals: Matrix, *, unit: np.ndarray | None
) -> bool:
    """Return whether value − prediction still equals residual × ``unit``, for each flagged value in these rows.

    Without a ``unit``, only the sign is compared.
    """
    rows, columns, signs = flags.nonzero_entries()
    errors = data.at(rows, columns) - replacements.at(rows, columns)
    if unit is None:
        return bool((np.sign(errors) * signs >= 0).all())
    tolerance = _RESIDUAL_TOLERANCE
    return np.allclose(errors / unit[columns], residuals.at(rows, columns), rtol=tolerance, atol=tolerance)


def _flagged_counts_agree(counts: Matrix, _: slice, flagged: Matrix) -> bool:
    rows, genes, values = flagged.nonzero_entries()
    return np.array_equal(counts.at(rows, genes), values)


@dataclass(frozen=True)
class StoredFit(StoredResult, protects=DDCResult):
    """A DDC fit in an AnnData."""

    MAKERS = ("tl.fastddc", "tl.ddc")

    @property
    def lost(self) -> int:
        """How many analysed variables have been removed since."""
        return max(int(self.entry["n_analysed"]) - int((self.var("status") == "ok").sum()), 0)

    @property
    def of_cells(self) -> bool:
        """Whether it is a fit of the counts of single cells."""
        return bool(self.params.get("kind") == "cells")

    @property
    def is_of_sampled_variables(self) -> bool:
        """Whether a scan made it on a sample of the variables, only to score the samples."""
        return bool(self.entry.get("only_scored_samples") and (self.var("status") == "masked").any())

    def on_all_variables(self) -> StoredFit:
        """Return the fit, or if it `is_of_sampled_variables`, an unstored one of all with the same rule for flags."""
        if not self.is_of_sampled_variables:
            return self
        from anndata import AnnData

        old, params, data = self.adata, self.params, self.data()
        if params.get("reference"):
            raise ValueError(
                f"The fit in uns[{self.key!r}] only scored these samples, on some of the variables. Run "
                "wrapomics.tl.fastddc with the same reference first."
            )
        kept: dict[str, Any] = {name: params.get(name) for name in ("quantile", "calibrated", "kind", "fdr")}
        detection = detect_quietly(data, DDCOptions(scaling=StandardizeOptions(seed=params["rng"]), **kept), LAYERS)[0]
        layers = {name: old.layers[name] for name in old.layers if name is not None}
        new = AnnData(data.values, obs=old.obs.copy(), var=old.var.copy(), uns=dict(old.uns), layers=layers)
        write(new, False, **ddc_slots(detection, data, self.key, source_params(None, None)))
        return StoredFit.of(new, self.key)

    def model(self) -> Model | CountModel:
        """Rebuild the model, for the variables that are still there."""
        graphs = (as_matrix(self.slot("varp", name)).loaded().values for name in ("correlations", "slopes"))
        given = {"params": self.params, "graph": NeighborGraph.from_sparse(*graphs)}
        if self.of_cells:
            return self.read(CountModel, **given)
        rescaling = self.read(Rescaling, kind=self.params["kind"]) if self.has("uns", "pseudo_count") else None
        return self.read(CalibratedModel if self.params["calibrated"] else Model, rescaling=rescaling, **given)

    def evidence(self) -> Evidence | None:
        """Return the fingerprints of the values, or for single cells the flagged counts."""
        if self.of_cells:
            return self._flagged_counts()
        if not self.has("layers", "fingerprints"):
            return self._evidence_without_fingerprints()
        usable = np.flatnonzero(self.var("status") == "ok")
        return Evidence(
            ("fingerprints",), Fingerprinter(usable, self.var("loc")[usable], self.var("scale")[usable]).agrees
        )

    def _flagged_counts(self) -> Evidence | None:
        """Return None if scanpy's pipeline has left no way back to the counts. The fit then still holds."""
        if self.params["counts_form"] != "counts":
            return None
        try:
            return Evidence(("fingerprints",), _flagged_counts_agree, counts_again(self.adata, self.params))
        except ValueError:
            return None

    def _evidence_without_fingerprints(self) -> Evidence:
        """Return the rows' checksums, or if genes are gone the flagged values."""
        if not self.lost:
            model = cast(Model, self.model())
            return Evidence((), partial(_checksums_agree, model=model, stored=self.obs("checksum")))
        unit = None
        if self.params["calibrated"] or self.has("uns", "pseudo_count"):
            warn(
                f"The fit in uns[{self.key!r}] has lost genes and has no layer of fingerprints, so a change of the "
                "values could go unnoticed. If you have changed them, run the fit again."
            )
        else:
            unit = self.var("scale") * self.var("residual_scale")
        return Evidence(("flags", "replacements", "residuals"), partial(_flagged_values_agree, unit=unit))

    def imputed(self) -> Values:
        """Return the analysed matrix with predictions in place of flagged and missing values, in its own container."""
        data, predictions = self.data(), self.layer("replacements")
        data.check_result_memory(1, 0)
        if self.of_cells:
            flagged = self.layer("fingerprints")
            return data.as_input_type(imputed_counts(data, units_of(self.adata, data), flagged, predictions))
        return data.as_input_type(data.map_parts(_impute_part, "Imputing", beside=[predictions]))


def _impute_part(data: Matrix, _: slice, replacements: Matrix) -> Values:
    rows, columns, values = replacements.nonzero_entries()
    values = np.where(values == np.finfo(values.dtype).tiny, 0, values)  # that is how a prediction of 0 is stored
    return data.replace_values(rows, columns, values)


def usable_fit(adata: AnnData, key: str, layer: str | None) -> StoredFit | None:
    """Return the stored fit for a caller that can make one of its own, unless it is of another ``layer``.

    There need be none under the default key.
    """
    check_anndata(adata)
    if key == DEFAULT_KEY and key not in adata.uns:
        return None
    fit = StoredFit.of(adata, key)
    return fit if layer in {None, fit.params.get("layer")} else None


def detect_in(
    adata: AnnData,
    options: DDCOptions,
    wanted: Collection[str],
    key: str,
    layer: str | None,
    mask_var: VariableMask | None = None,
    depth: Covariates | None = None,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    *,
    only_scores: bool = False,
) -> tuple[Detection, dict[str, Any]]:
    """Flag the values of ``adata`` by a new fit, or by that in a ``reference``. Nothing is written.

    Returns the detection with its ``wanted`` matrices, and the options that say which values were read. For
    ``only_scores``, a scan's fit of some variables is enough.
    """
    check_anndata(adata)
    fit, shift, notes = None, 0.0, list[str]()
    if reference is not None:
        keys = reference_key, key, DEFAULT_KEY
        changed = options.changed_from_defaults()
        changed = [name for name in changed if name != "calibrated" or options.calibrated]
        key = key_in_reference(reference, keys, changed, mask_var)
        fit = StoredFit.of(reference, key)
        fit = fit if only_scores else fit.on_all_variables()
        if not fit.of_cells:
            layer, shift, notes = new_values(adata, fit, layer)
    matrix = read_matrix(adata, layer, mask_var)
    check_not_wrapped(adata, matrix, layer)
    source = source_params(layer, mask_var)
    kind = options.kind_for_cells if fit is None else "counts" if fit.of_cells else "none"
    found = counts_of(adata, layer, mask_var, kind, depth)
    check_no_depth(None if found else depth)
    if fit is None:
        detection = detect_counts(found.counts, options, wanted) if found else detect(matrix, options, wanted)
    else:
        model, unmatched = align_by_name(fit.model(), fit.adata.var_names, adata.var_names, fit.lost)
        model = replace(model, params=model.params | {"reference": True})
        if isinstance(model, Model):
            return apply_model(matrix, model.shifted(shift), wanted, notes + unmatched), source
        assert found is not None
        detection = apply_count_model(found.counts, model, wanted, unmatched)
    if found and "imputed" in wanted:
        detection = with_imputed(detection, matrix, units_of(adata, matrix, found.is_corrected))
    return detection, source | ({"depth": None, "depth_in": None} | found.params | {"kind": "cells"} if found else {})
