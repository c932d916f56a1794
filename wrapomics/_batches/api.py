"""`tl.batch_effects`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._columns import decisions
from .._ddc.fitting import TooLittleDataError
from .._ddc.options import DDCOptions
from .._ddc.result import detect_quietly
from .._ddc.slots import StoredFit, usable_fit
from .._design.study import StudyDesign, distinct_names
from .._docs import fill_docstring
from .._matrix import Matrix
from .._prepare.donors import Donors, SumsOfCells
from .._prepare.slots import as_logs
from .._runtime.checks import as_seed, one_name, whole_number
from .._runtime.messages import warn_once
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions
from .._schema import stored_names
from .._store.reading import column, read_matrix
from .._store.result import slots_of
from .._store.writing import check_free_key, source_params, write
from .._types import DataKind, Seed, VariableMask
from .design import BatchDesign
from .testing import VariableEffects, clipped_values, compare_batches

if TYPE_CHECKING:
    from anndata import AnnData

_LISTED_GENES = 100  # var has the figures of all


def _flagged_shares(matrix: Matrix, scaling: StandardizeOptions, fit: StoredFit | None) -> tuple[np.ndarray, list[str]]:
    """Return each sample's share of flagged values, and notes for the user. A stale fit is replaced by a new one."""
    notes = []
    if fit is not None and not (fit.lost or fit.values_changed()):
        n_flagged = fit.obs("n_flagged")
        n_observed = fit.obs("n_observed")
    else:
        if fit is not None:
            notes.append(f"The data has changed since the fit in uns[{fit.key!r}], so the test made one of its own.")
        try:
            detection, _ = detect_quietly(matrix, DDCOptions(scaling=scaling, calibrated=False), wanted=())
        except TooLittleDataError:
            return np.full(matrix.shape[0], np.nan), ["DDC can analyse no variable, so only variance is tested."]
        n_flagged = detection.row_flagged
        n_observed = detection.row_observed
    return n_flagged / np.where(n_observed > 0, n_observed, np.nan), notes


def _gene_table(effects: VariableEffects, genes: pd.Index) -> pd.DataFrame:
    """Return the most affected genes, by their share of variance between batches."""
    top = np.argsort(-effects.share, kind="stable")[: min(_LISTED_GENES, int(pd.notna(effects.batch).sum()))]
    return pd.DataFrame(
        {
            "variable": pd.Categorical(genes[top].tolist()),
            **{name: getattr(effects, name)[top] for name in stored_names(VariableEffects, "var")},
            "direction": pd.Categorical.from_codes((effects.shift[top] > 0).astype(int), ["lower", "higher"]),
        }
    )


@fill_docstring
def batch_effects(
    adata: AnnData,
    batch_key: str,
    condition: str | None = None,
    *,
    subject_key: str | None = None,
    kind: DataKind = "auto",
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key: str = "ddc",
    key_added: str = "batch_effects",
    n_permutations: int = 1999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test whether batches differ, beyond what their biological groups explain.

    A small batch shows in its share of flagged values, and a large one in the variance of the clipped
    values. Both are tested by permuting the batch labels within strata, so no distribution is assumed.
    Samples must be independent, unless ``subject_key`` says which belong together.

    Single cells are summed by donor, batch and stratum, and the sums are tested. Sums of cells are thinned
    if the batches differ in depth, since the noise of small sums would pass for an effect.

    Parameters
    ----------
    {adata}
    batch_key
        The column of ``obs`` that names each sample's batch. Samples without a label are left out.
    condition
        The column that names the biological groups, such as tissue or treatment. For a quantity such as age, the
        groups are about √n ranges of it.
    subject_key
        The column that names each sample's donor or animal. If subjects span the batches, these are compared within
        each subject, and ``params["within_subjects"]`` says so. Otherwise batches are permuted between whole
        subjects with the same strata. The default is a column that is called "donor", "patient" or the like, if most
        samples share theirs, and ``""`` is none.
    {kind}
    layer
        The layer to test. The default is the matrix of the stored fit, or else ``.X``.
    {mask_var}
    key
        The ``key_added`` of a FastDDC fit to reuse. If there is none, or the data has changed since,
        the test makes one, and does not store it.
    key_added
        The prefix of all that is written.
    n_permutations
        The smallest possible p-value is 1 / (1 + this). Above 2,000 samples, p-values come from
        a seeded sample of that many.
    {rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``uns["batch_effects"]``, with ``pvalue``, ``variance_share``,
    ``separable`` and the tables ``batches`` and ``genes``; in ``var``, ``batch_effects_share``,
    ``_batch`` and ``_shift``; and ``varm["batch_effects_shifts"]``. If batch and biology cannot be
    separated, ``separable`` is False and ``pvalue`` is NaN.

    See Also
    --------
    wrapomics.pl.batch_effects : Draw the result.

    Notes
    -----
    ``pvalue_flags`` and ``pvalue_variance`` test each of the two signals alone. The table ``batches`` has these for
    each batch, with its ``flagged_share``, ``variance_share`` and ``pvalue_adjusted``. The table ``genes`` lists the
    100 most affected genes. A gene's ``shift`` is the difference between one batch and the other samples of its strata.
    It uses values capped at 5 robust standard deviations, so it understates larger shifts.

    References
    ----------
    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 300)
    >>> adata.obs["run"] = ["old"] * 50 + ["new"] * 10
    >>> adata.X[50:, :30] += 4
    >>> wo.tl.batch_effects(adata, "run")
    >>> adata.uns["batch_effects"]["pvalue"]
    0.0005
    >>> adata.uns["batch_effects"]["genes"].loc[0, ["batch", "direction"]].tolist()
    ['new', 'higher']
    """
    n_permutations = whole_number("n_permutations", n_permutations, 1)
    seed = as_seed(rng)
    for option, name in {"batch_key": batch_key, "condition": condition, "subject_key": subject_key}.items():
        one_name(option, name)
    study = StudyDesign(batches=(batch_key,), conditions=distinct_names("condition", condition), subject=subject_key)
    check_free_key(adata, key_added, "batch_effects", copy)
    column(adata, "obs", batch_key)
    with running(n_jobs, progress):
        donors = Donors.of(adata, layer, kind, subject_key, batch_key)
        if donors is None:
            samples, study = adata, study.with_subject(adata)
            fit = usable_fit(adata, key, layer)
            read_from = layer = layer if fit is None else fit.params.get("layer")
            matrix = read_matrix(adata, layer, mask_var)
        else:
            summed = donors.sums(batch_key, condition)
            samples, fit, read_from, kind = summed.sums, None, None, "counts"
            study = replace(study, subject=donors.key if samples.obs[donors.key].duplicated().any() else "")
            masked = read_matrix(adata, layer, mask_var).labels.masked
            matrix = read_matrix(samples, None, None if masked is None else ~masked)
        batches, strata, subjects = study.columns(samples)
        design = BatchDesign.of(batches, strata, subjects)
        inner = design.within_subjects()
        design = inner or design
        scaling = StandardizeOptions(seed=seed)
        if fit is not None:
            masked_in_fit = (fit.var("status") == "masked") & (not fit.is_of_sampled_variables)
            scaling = replace(scaling, zeros=fit.params["zeros"], fit_rows=fit.params.get("fit_rows"))
            if mask_var is None:
                matrix.labels = replace(matrix.labels, masked=masked_in_fit)
            elif not np.array_equal(np.asarray(matrix.labels.masked), masked_in_fit):
                fit = None  # its counts of flags are over other variables
        logs = as_logs(samples, matrix, read_from, kind)
        sums = SumsOfCells.of(samples, read_from, kind)
        thinned = sums and sums.thinned_logs(pd.factorize(batches)[0], matrix, seed)
        if logs.preparation is not None or thinned:
            fit = None  # its flags may follow the depth
        shares, notes = _flagged_shares(thinned or logs.matrix, scaling, fit)
        transformed = clipped_values(thinned or logs.matrix, scaling)
        result = compare_batches(transformed, shares, design, n_permutations, seed)
    if donors is not None:
        shares, notes = np.append(shares, np.nan)[summed.of_cell], notes + summed.left_out
    warn_once(design.notes() + notes)
    params = {
        "method": "batch_effects",
        "kind": logs.kind,
        "batch_key": batch_key,
        "strata_key": condition,
        **decisions(pd.DataFrame(strata)),
        "subject_key": study.subject or None,
        "within_subjects": inner is not None if study.subject else None,
        "thinned": True if thinned else None,
        **({} if donors is None else {"summed_by": donors.key, **donors.params}),
        "n_permutations": n_permutations,
        "rng": seed,
        **source_params(layer, mask_var),
    }
    uns = {"genes": _gene_table(result.variables, adata.var_names)}
    return write(adata, copy, **slots_of(key_added, params, result, obs={"flagged_share": shares}, uns=uns))
