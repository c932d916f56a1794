"""Run the steps of a scan, each by its public function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .. import tl
from .._batches.design import BatchDesign
from .._batches.slots import StoredBatchTest
from .._columns import as_strata
from .._counts.pseudobulk import note_numbers_of_cells
from .._ddc.fitting import TooLittleDataError
from .._ddc.options import DDCOptions
from .._ddc.slots import LAYERS, ddc_slots, detect_in
from .._design.matrix import MIN_RESIDUAL_DF
from .._design.regression import Trait
from .._design.study import StudyDesign
from .._hidden.fitting import MIN_GROUPED_SAMPLES, TooFewVariablesError, affordable_covariates
from .._outliers.fitting import CohortOptions
from .._outliers.result import FlagRule
from .._prepare.api import prepared
from .._prepare.donors import rows_as_samples
from .._prepare.slots import kind_of_prepared, prepared_kind, unprepared_source
from .._runtime.messages import held_warnings, warn, warn_once
from .._runtime.parallel import progress_bar
from .._sample_qc.checking import MIN_SAMPLES
from .._sample_qc.labels import is_nested, level_codes
from .._scaling.standardize import StandardizeOptions
from .._store.reading import column, read_matrix, sheet_columns, written_columns
from .._store.writing import write
from ..io._sheet import Unmatched
from .covariates import add_batch_strata, expected_effects
from .options import ScanOptions, covariate_columns, label_columns
from .results import CORRECTED_PCA, Scan, dropped_variables
from .run import CORRECTED, Correction, RunChecks, check_drift, correct, store_run, with_qcs_and_order, without_blanks
from .storage import compact_if_large, drop_scoring_layers

MIN_SCANNED_SAMPLES = MIN_RESIDUAL_DF + 1
_MAX_COLUMNS = 60  # of the sheet; every pair of them is tested
_HIDDEN = "hidden_factors_group"
_MIN_HIDDEN_BATCH = 10  # a smaller hidden group may be of poor samples, so these are still compared with all others
_STAGES = 8  # of the progress bar
_COMPONENTS = 5  # that the report offers
_PROJECTED_VALUES, _LEAST_PROJECTED = 2**23, 1024  # the PCA of more values takes a sample of the variables, or so many
# FastDDC scores the samples on so many variables. In nine real cohorts, those scores correlated with the ones from all
# variables by 0.97 or more, as well as those of two seeds did.
_SCORED_VARIABLES = 4096


def _sampled(adata: AnnData, size: int) -> np.ndarray | None:
    """Return a mask of so many variables, or None if there are no more."""
    return np.isin(np.arange(adata.n_vars), read_matrix(adata).sample_columns(size)) if adata.n_vars > size else None


def _store_fastddc(adata: AnnData, options: DDCOptions, mask: np.ndarray | None, reference: AnnData | None) -> None:
    """Do what `tl.fastddc` does, but take a reference's fit as it is, though it be of a sample of the variables.

    Unless the method is the published one, allow for the number of samples, of which a fixed cutoff flags 1 in 200.
    """
    detection, read = detect_in(adata, options, LAYERS, "ddc", None, mask, reference=reference, only_scores=True)
    detection = replace(detection, row_fdr=FlagRule.fdr)
    write(adata, False, **ddc_slots(detection, read_matrix(adata, read["layer"]), "ddc", read))


def _score_samples(adata: AnnData, options: ScanOptions) -> list[str]:
    """Run FastDDC. Unless its flags were asked for, a table that is too sparse for it only gets a sentence."""
    ddc_options = DDCOptions(
        scaling=StandardizeOptions(seed=options.seed),
        quantile=options.ddc_quantile,
        calibrated=not options.published,
        kind="none",
        fdr=options.fdr,
        search="exact" if options.search == "auto" and not options.published else options.search,  # of few variables
        folds_by_content=True,
    )
    try:
        with held_warnings() as notes:
            _store_fastddc(adata, ddc_options, None if options.published else _sampled(adata, _SCORED_VARIABLES), None)
    except TooLittleDataError:
        if options.published:
            raise
        return ["Did not score whole samples by FastDDC, as too few genes or samples have enough distinct values."]
    for note in notes:
        warn(note if options.published else f"In scoring the samples: {note}")
    adata.uns["ddc"]["only_scored_samples"] = not options.published
    if not options.published:
        drop_scoring_layers(adata)
    return []


def score_by_reference(adata: AnnData, reference: AnnData) -> None:
    """Score new samples as those of the reference were scored, on the same variables."""
    with held_warnings():  # they repeat the cohort model's
        _store_fastddc(adata, DDCOptions(), None, reference)
    adata.uns["ddc"]["only_scored_samples"] = True


def _test_batches(adata: AnnData, batch: str, design: StudyDesign, seed: int) -> list[str]:
    """Run the batch test, and say if it thinned sums of cells."""
    strata, steps = add_batch_strata(adata, design)
    tl.batch_effects(adata, batch, strata, subject_key=design.subject, rng=seed)
    was_thinned = "thinned" in StoredBatchTest.of(adata, "batch_effects").params
    return steps + ["Thinned the counts for the batch test, so that the batches are equally deep."] * was_thinned


def _flag_values(adata: AnnData, options: ScanOptions) -> list[str]:
    """Run the cohort model, allowing for the condition and the covariates as far as it can. Says what it did."""
    if options.published:
        return []
    covariates, steps = expected_effects(adata, options.design)
    fdr, quantile = options.flag_rule
    kind: Any = prepared_kind(adata)
    if kind in {"betas", "none"}:
        kind = kind_of_prepared(adata)
    tl.outliers(adata, covariates=covariates, kind=kind, fdr=fdr, quantile=quantile, rng=options.seed)
    return steps


def add_pca(adata: AnnData, seed: int, layer: str | None = None, key: str | None = None) -> None:
    """Store a PCA in which values are capped. Wrapping them would hide a small batch."""
    n_usable = int((adata.var["ddc_status"] == "ok").sum()) if "ddc_status" in adata.var else adata.n_vars
    n_comps = min(_COMPONENTS, adata.n_obs - 1, n_usable)
    if n_comps >= 2:
        with held_warnings():  # they repeat FastDDC's
            tl.pca(
                adata,
                n_comps=n_comps,
                kind="none",
                transform="huber",
                mask_var=_sampled(adata, max(_PROJECTED_VALUES // adata.n_obs, _LEAST_PROJECTED)),
                layer=layer,
                key_added=key,
                rng=seed,
            )
        del adata.varm[key or "PCs"]  # a few samples' loadings would hold their values, even in a subset without them


def _test_columns(adata: AnnData, columns: list[str], options: ScanOptions) -> None:
    """Test the columns against the data, within the condition and over the subjects if those have usable groups."""
    condition, subject = (
        None if name and Trait.of(as_strata(column(adata, "obs", name)).astype(object)).fault() else name
        for name in (options.design.condition, options.design.subject)
    )
    with held_warnings():  # they repeat FastDDC's
        tl.associations(adata, columns, condition=condition, subject_key=subject, rng=options.seed)


def _check_samples(adata: AnnData, columns: list[str], design: StudyDesign) -> dict[str, str]:
    """Check the samples and their labels. Returns the reason if that cannot be done."""
    if adata.n_obs < MIN_SAMPLES:
        reason = "Did not check for swapped, mixed and duplicated samples, as the table is too small."
        return {"swaps and duplicates": reason}
    labels, covariates = (choose(adata, design, columns) for choose in (label_columns, covariate_columns))
    has_groups = "silhouette" in adata.uns.get("hidden_factors", ())
    within = _HIDDEN if has_groups and adata.obs[_HIDDEN].value_counts().min() >= _MIN_HIDDEN_BATCH else None
    tl.sample_qc(adata, design.conditions, labels=labels, covariates=covariates, within=within, qc=design.qc)
    return {}


def _find_hidden_groups(adata: AnnData, columns: list[str], options: ScanOptions) -> dict[str, str]:
    """Look for groups that the sheet does not name. Returns the reason if that cannot be done."""
    if adata.n_obs < MIN_GROUPED_SAMPLES:
        return {}
    traits = {name: Trait.of(column(adata, "obs", name)) for name in columns}

    def search(first: list[str]) -> list[str]:
        """Return the columns that hold the groups that are found, which a small study could not afford to take out."""
        covariates, left_out = affordable_covariates(traits, adata.n_obs, first)
        tl.hidden_factors(adata, covariates, rng=options.seed)
        if "silhouette" not in adata.uns["hidden_factors"]:
            return []
        codes = level_codes(adata.obs[_HIDDEN])
        return [name for name in left_out if is_nested(traits[name].codes, codes) and traits[name].df <= codes.max()]

    try:
        with held_warnings():  # they repeat FastDDC's
            if named := search(options.named_columns):
                search([*options.named_columns, named[0]])
    except TooFewVariablesError as error:
        return {"hidden groups": str(error)}
    return {}


def _correct(adata: AnnData, options: ScanOptions, run: RunChecks, steps: list[str]) -> Correction | None:
    """Correct the values and project them, if the study allows. Adds to the ``steps`` what was done, or why not."""
    correction = correct(adata, options.design, run)
    if not isinstance(correction, Correction):
        steps += [correction] if correction else []
        return None
    add_pca(adata, options.seed, CORRECTED, CORRECTED_PCA)
    where = "for the second PCA alone" if options.cell_type else "in the layer 'corrected', which no check used"
    steps.append(" ".join([f"Removed {correction.removed} {where}.", *correction.notes]))
    return correction


def _sort_columns(adata: AnnData) -> None:
    """Put the samples' scores and flags first among the results in ``obs``, in whichever order the steps ran."""
    keys = [key for key in ("ddc", "batch_effects", "outliers") if key in adata.uns]
    first = [name for key in keys for name in written_columns(adata, key, "obs")]
    before = adata.obs.columns[: adata.obs.columns.isin(first).argmax()]
    adata.obs = adata.obs[list(dict.fromkeys([*before, *first, *adata.obs.columns]))].copy()


def analyse(data: AnnData, options: ScanOptions, unmatched: Unmatched, n_cells: str | None = None) -> Scan:
    """Prepare a copy of the values, and run every check that their annotation allows.

    For sums of single cells, ``n_cells`` is the column with their numbers.
    """
    with progress_bar("Scanning", _STAGES) as advance, rows_as_samples():
        return _analyse(data, options, unmatched, n_cells, advance)


def _analyse(
    data: AnnData, options: ScanOptions, unmatched: Unmatched, n_cells: str | None, advance: Callable[[], object]
) -> Scan:
    source = unprepared_source(data, options.layer, options.kind)
    data, run = without_blanks(data, options.design, options.kind, source.layer)
    design = with_qcs_and_order(data, options.design, run)
    design.add_joint_condition(data)
    options = replace(options, design=design)
    batches, *others = design.columns(data)  # this and the next refuse a wrong column before the work
    if batches is not None:
        BatchDesign.of(batches, *others)
    if data.n_obs < MIN_SCANNED_SAMPLES and not options.published:
        raise ValueError(
            f"A scan compares each sample with the others, which takes at least {MIN_SCANNED_SAMPLES}; got "
            f"{data.n_obs}. Add comparable samples, as from a public study."
        )
    warn_once(source.notes)
    adata, steps = prepared(data, source.kind, source.layer, as_bulk=True, may_hold_blanks=False)
    compact_if_large(adata)
    if source.layer != options.layer:
        steps = ["Started again from layers['original'], as the data had been prepared.", *steps]
    if n_cells is not None:
        note_numbers_of_cells(adata, column(data, "obs", n_cells).to_numpy(), n_cells)
    advance()
    # The cohort model needs most memory for its fit in a wide table, and for its results in a tall one. So it runs
    # before the other steps have taken any, or after they need none.
    flags_first = adata.n_obs <= 2 * (CohortOptions.fit_rows or 0)
    on_flags = _flag_values(adata, options) if flags_first else []
    advance()
    steps = [*run.steps, *steps, *_score_samples(adata, options)]
    advance()
    if design.batch is not None:
        steps += _test_batches(adata, design.batch, design, options.seed)
    advance()
    check_drift(adata, design, run, options.seed)
    add_pca(adata, options.seed)
    skipped = {}
    columns = [name for name in dict.fromkeys(options.named_columns + sheet_columns(adata)) if isinstance(name, str)]
    columns = [name for name in columns if not Trait.of(column(adata, "obs", name)).fault()]
    if columns:
        _test_columns(adata, columns[:_MAX_COLUMNS], options)
    if len(columns) > _MAX_COLUMNS:
        skipped["some columns"] = f"Tested the first {_MAX_COLUMNS} of the sheet's {len(columns):,} usable columns."
    columns = columns[:_MAX_COLUMNS]
    advance()
    skipped |= _find_hidden_groups(adata, columns, options)
    advance()
    skipped = _check_samples(adata, columns, design) | skipped
    advance()
    correction = _correct(adata, options, run, steps)
    store_run(adata, design, run, correction)
    steps += on_flags if flags_first else _flag_values(adata, options)
    advance()
    _sort_columns(adata)
    steps += skipped.values()
    dropped = dropped_variables(data, adata)
    return Scan(adata, options, columns, steps, skipped, unmatched, run, dropped, correction)
