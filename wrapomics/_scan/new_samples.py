"""Scan new samples, or a single one, against the stored scan of a cohort."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp, tl
from .._columns import fitted_quantity, label_codes, quantity_values
from .._correction.slots import StoredCorrection
from .._design.study import StudyDesign
from .._matrix import Matrix
from .._new_data import match_names
from .._outliers.api import with_whole_model
from .._outliers.slots import StoredOutliers
from .._prepare.api import prepared
from .._prepare.slots import prepared_kind, stored_depths, unprepared_source
from .._runtime.messages import counted, listed, option_text, warn_once
from .._store.reading import check_anndata, column, gene_names, loaded_state, read_matrix, stored_method
from .._values.normalizing import MIN_MEAN_COUNT, plain_counts, switched_on
from ..io._sheet import Unmatched
from .analysis import add_pca, score_by_reference
from .covariates import likeliest_groups
from .options import ScanOptions
from .results import Scan, dropped_variables
from .run import store_run, without_blanks
from .storage import LARGE

_SHOWN_SAMPLES = 200  # of the reference, in the report's plots; more would hide the new ones
_LEAST_SHOWN = 30  # of those, however wide the table
_NOT_CHECKED = (
    "Compared each sample with the reference alone, so did not check for swapped, mixed and duplicated samples."
)


def _check_reference(reference: AnnData, options: ScanOptions) -> None:
    check_anndata(reference, "reference")
    if options.pseudobulk or options.cell_type or options.published:
        raise ValueError(
            f"{option_text('reference')} is for bulk samples and the cohort model, so it does not go with cell types "
            "or the published FastDDC."
        )
    if stored_method(reference, "outliers") != "outliers" or stored_method(reference, "prepare") != "prepare":
        raise ValueError(
            "The reference must be the result.h5ad of a scan of bulk samples, or a cohort that pp.prepare and "
            "tl.outliers have run on."
        )


def _unused_columns(data: AnnData, reference: AnnData, design: StudyDesign) -> list[str]:
    """Refuse a column that the samples lack, and return a sentence on any that the reference's fits have no use for."""
    if design.qc:
        design.with_qcs(data)
    named = [
        name
        for name in (*design.conditions, *design.named_covariates, design.batch, design.subject, design.order)
        if name
    ]
    for name in named:
        column(data, "obs", name)
    used: list[str | None] = [
        part for name in StoredOutliers.of(reference, "outliers").covariate_names for part in (name, *name.split(":"))
    ]
    if (roles := _roles_in_correction(reference)) is not None:
        used += [*roles.conditions, design.batch if roles.batches else None, roles.order and design.order]
    unused = [name for name in (*named, design.qc) if name and name not in used]
    return [f"Did not use {listed(unused)}, as the reference's fits have no place for that."] * bool(unused)


def _covariates(
    adata: AnnData, reference: AnnData, cohort: StoredOutliers, unasked: tuple[str, ...]
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the new samples' values of what the reference's model expects values by, and sentences on them.

    A sample with a gap gets the cohort's median, or the group that it resembles. Only a column that the reference's
    scan added ``unasked`` may be absent, or have other labels.
    """
    expected, table, steps = cohort.model()[0].design, pd.DataFrame(index=adata.obs_names), []
    for name in expected.covariates:
        parts, old = tuple(name.split(":")), cohort.covariates()[name]
        if name not in adata.obs and all(part in adata.obs for part in parts):
            StudyDesign(conditions=parts).add_joint_condition(adata)
        elif name not in adata.obs and name not in unasked:
            raise ValueError(
                f"The reference expects values by {name!r}, so the new samples need that column too. Give it in a "
                f"sheet, with {option_text('samples', 'sheet.tsv')}."
            )
        labels = column(adata, "obs", name) if name in adata.obs else pd.Series(np.nan, adata.obs_names)
        if name in expected.quantities:
            values = fitted_quantity(labels)
            is_gap, instead = ~np.isfinite(values), "the reference's median"
            table[name] = np.where(is_gap, np.median(quantity_values(old)), values)
        else:
            known = expected.groups[expected.names == name]
            codes = label_codes(known, labels)
            if len(unknown := labels[codes < 0].dropna().unique()) and name not in unasked:
                raise ValueError(
                    f"The reference expects values by {name!r}, and has no group {listed(unknown)}. In the sheet, "
                    f"give each new sample the group that it is to be compared with: {listed(known, 12)}."
                )
            groups, is_gap, instead = known[codes], codes < 0, "the reference's group that each resembles most"
            if is_gap.any():
                theirs = read_matrix(reference).take(match_names(reference.var_names, adata.var_names))
                groups[is_gap] = likeliest_groups(theirs, old, read_matrix(adata).rows(np.flatnonzero(is_gap)))
            elif name not in unasked:
                adata.obs[name] = pd.Categorical(groups)
            table[name] = pd.Categorical(groups)
        steps += [f"For {counted(int(is_gap.sum()), 'sample')} without {name!r}, took {instead}."] * bool(is_gap.any())
    return table if table.shape[1] else None, steps


def _roles_in_correction(reference: AnnData) -> StudyDesign | None:
    if stored_method(reference, "corrected") != "correct_batches" or "model" not in reference.uns["corrected"]:
        return None
    return StoredCorrection.of(reference, "corrected").design


def _correct(adata: AnnData, reference: AnnData, design: StudyDesign) -> list[str]:
    """Apply the reference's correction, if it has one and the samples have its columns. Says what was done."""
    if (roles := _roles_in_correction(reference)) is None:
        return []
    batch, order = design.batch if roles.batches else None, roles.order and (design.order or roles.order)
    in_place = reference.uns["corrected"]["params"].get("in_place")
    if absent := [name for name in (*([batch] if batch else roles.batches), order) if name and name not in adata.obs]:
        if StoredOutliers.of(reference, "outliers").params.get("layer") == (None if in_place else "corrected"):
            raise ValueError(
                f"The reference judges corrected values, so the new samples need {listed(absent)} too. Give that in a "
                f"sheet, with {option_text('samples', 'sheet.tsv')}."
            )
        return [f"Did not apply the reference's correction, as the samples have no {listed(absent)}."]
    pp.correct_batches(adata, batch, order=order, reference=reference, key_added=None if in_place else "corrected")
    n_corrected = adata.n_obs - int(np.sum(adata.obs.get("corrected_left", 0)))
    where = "" if in_place else ", in the layer 'corrected'"
    return [f"Applied the reference's correction to {n_corrected:,} of {counted(adata.n_obs, 'sample')}{where}."]


def _flag_values(adata: AnnData, fit: AnnData, covariates: pd.DataFrame | None, options: ScanOptions) -> list[str]:
    """Apply the cohort model, and return a sentence on any samples that got their results from the reference."""
    fdr, quantile = options.flag_rule
    tl.outliers(adata, covariates=covariates, reference=fit, fdr=fdr, quantile=quantile)
    members = list(adata.obs_names[adata.obs["outliers_in_reference"]])
    return [f"Took the results of {listed(members)} from the reference, which has the same values."] * bool(members)


def _switched_on(matrix: Matrix, adata: AnnData, reference: AnnData, dropped: pd.Series) -> pd.DataFrame | None:
    """Return the high counts of the genes that the reference left out as silent, the highest first."""
    model, depths = loaded_state(reference.uns["prepare"].get("model", {})), stored_depths(adata)
    if not model or depths is None or prepared_kind(reference) != "counts":
        return None
    means = pd.Series(model["typical"], model["variables"]).groupby(level=0).max()
    places = np.flatnonzero(~pd.Index(matrix.labels.columns).isin(adata.var_names))
    means = means.reindex(dropped.index).to_numpy()
    counts = plain_counts(matrix.columns(places).loaded().dense(), depths)
    rows, genes = np.nonzero(switched_on(counts, means) & (means < MIN_MEAN_COUNT))
    table = pd.DataFrame({"sample": adata.obs_names[rows], "name": dropped.to_numpy()[genes]})
    table = table.assign(count=counts[rows, genes], reference_mean=means[genes])
    return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)


def _take_names(adata: AnnData, reference: AnnData) -> None:
    """Give variables that have only identifiers the names that the reference has for them."""
    if gene_names(adata) is None and (names := gene_names(reference)) is not None:
        places = match_names(reference.var_names, adata.var_names)
        adata.var["gene_symbol"] = np.where(places >= 0, names[places], adata.var_names)


def _context(adata: AnnData, reference: AnnData) -> AnnData | None:
    """Return some of the reference's samples with the new variables, and store one PCA of both in both."""
    most = min(_SHOWN_SAMPLES, max(LARGE // adata.n_vars, _LEAST_SHOWN))
    if reference.X is None:
        return None
    shown = read_matrix(reference).sample(most, 0)[0].loaded()
    old = shown.take(match_names(reference.var_names, adata.var_names)).dense()
    both = AnnData(np.vstack([read_matrix(adata).dense(), old]))
    add_pca(both, 0)
    if "pca" in both.uns:
        adata.obsm["X_pca"], adata.uns["pca"] = both.obsm["X_pca"][: adata.n_obs], both.uns["pca"]
    return both[adata.n_obs :]


def analyse_new_samples(data: AnnData, reference: AnnData, options: ScanOptions, unmatched: Unmatched) -> Scan:
    """Prepare a copy of the values as the reference was, and judge each sample by the reference's models."""
    _check_reference(reference, options)
    fit, asked = with_whole_model(reference, "outliers"), options.design
    unused = _unused_columns(data, reference, asked)
    source = unprepared_source(data, options.layer, options.kind)
    warn_once(source.notes)
    data, run = without_blanks(data, replace(asked, batches=(), order=""), options.kind, source.layer)
    adata, steps = prepared(data, source.kind, source.layer, reference, may_hold_blanks=False)
    _take_names(adata, reference)
    roles, cohort = StudyDesign.of_scan(reference), StoredOutliers.of(fit, "outliers")
    covariates, notes = _covariates(adata, reference, cohort, roles.unasked)
    names = tuple(name for name in cohort.covariate_names if name in adata.obs)
    conditions = tuple(name for name in names if name not in (roles.covariates or ()))[:1]
    others = tuple(name for name in names if name not in conditions)
    options = replace(
        options,
        design=StudyDesign(
            conditions=conditions, covariates=others, unasked=tuple(name for name in others if name in roles.unasked)
        ),
    )
    store_run(adata, options.design, run)
    steps = [*run.steps, *steps, *unused, *_correct(adata, reference, asked), *notes]
    steps += _flag_values(adata, fit, covariates, options)
    if stored_method(reference, "ddc") == "fastddc":
        score_by_reference(adata, reference)
    steps += [
        f"Judged each sample by the fits of the reference, of {counted(reference.n_obs, 'sample')}.",
        _NOT_CHECKED,
    ]
    skipped, dropped = {"swaps and duplicates": _NOT_CHECKED}, dropped_variables(data, adata)
    context = _context(adata, reference)
    scan = Scan(adata, options, [], steps, skipped, unmatched, run, dropped, reference=reference, context=context)
    return replace(scan, switched_on=_switched_on(read_matrix(data, source.layer), adata, reference, dropped))
