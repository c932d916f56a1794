"""`outliers` and `fillna`, on matrices and on an AnnData."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._columns import decisions
from .._counts.finding import samples_only
from .._defaults import ScalingDefaults
from .._design.matrix import covariate_table
from .._docs import exported_as, fill_docstring
from .._matrix import as_matrix
from .._prepare.donors import check_samples_only
from .._prepare.reference import key_in_reference, new_values
from .._prepare.slots import kind_of_prepared, prepared_kind, unprepared_source
from .._runtime.checks import as_seed
from .._runtime.messages import held_warnings
from .._runtime.parallel import running
from .._schema import labelled
from .._store.reading import read_matrix
from .._store.staleness import check_not_wrapped
from .._store.writing import check_free_key, check_writable, record, source_params, write, write_matrix
from .._types import (
    Container,
    Covariates,
    Data,
    DataKind,
    DenseInput,
    FrameOrArray,
    GapKind,
    OnDiskMatrix,
    Seed,
    SeriesOrArray,
    VariableMask,
)
from .._values.single_cells import form_of_cells
from .filling import DEFAULT_GAPS, fit_and_fill
from .fitting import CohortOptions
from .result import FlagRule, OutlierResult, apply_to_new_samples, detect_outliers
from .slots import StoredOutliers, outlier_slots, read_covariates, with_stored_results

if TYPE_CHECKING:
    from anndata import AnnData


@fill_docstring
def outliers(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    kind: DataKind = CohortOptions.kind,
    condition: Covariates | None = None,
    covariates: Covariates | None = None,
    fdr: float = FlagRule.fdr,
    fit_rows: int | None = CohortOptions.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> OutlierResult[FrameOrArray, SeriesOrArray]:
    """Test every value of a cohort against what the other samples and the correlated variables predict.

    Pass raw counts, intensities, betas, logs or plain measures, with their gaps. Variation that many variables share,
    such as depth, batch or cell mix, is learnt from the data and expected. Codes such as a trial's arm are not tested.

    Parameters
    ----------
    {X, kind, condition, covariates}
    fdr
        Flag the values whose q-value within their sample is at most this.
    {fit_rows, rng, n_jobs, progress}

    Returns
    -------
    P-values, q-values, flags, predictions, fold changes and the model, as an :class:`OutlierResult`.

    See Also
    --------
    wrapomics.tl.outliers : The same for an AnnData.
    fastddc : The paper's method, which also scores whole samples.
    fillna : Fill gaps by the same model.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> counts = np.random.default_rng(0).negative_binomial(30, 0.1, size=(20, 1000))
    >>> counts[3, 5] //= 6
    >>> result = wo.outliers(counts)
    >>> result.kind, int(result.flags[3, 5]), round(float(result.log2_fold_changes[3, 5]))
    ('counts', -1, -3)
    """
    options = CohortOptions(kind, fit_rows, as_seed(rng))
    rule = FlagRule(fdr)
    matrix = as_matrix(X)
    table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
    if kind == "auto" and form_of_cells(matrix):
        raise samples_only("wrapomics.fastddc")
    with running(n_jobs, progress):
        return labelled(detect_outliers(matrix, table, options, rule), matrix)


@fill_docstring
def fillna(
    X: Container | DenseInput | OnDiskMatrix,
    *,
    condition: Covariates | None = None,
    covariates: Covariates | None = None,
    gaps: GapKind = DEFAULT_GAPS,
    kind: DataKind = CohortOptions.kind,
    fit_rows: int | None = CohortOptions.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Container:
    """Fill each gap by what the other samples and the correlated variables predict, and change nothing else.

    A gap is a NaN, or a zero that lies far below other intensities or logs. Gaps that no value supports stay, as do
    those of codes such as a trial's arm, and a warning counts them. Filled counts are whole numbers.

    Parameters
    ----------
    {X, condition, covariates, gaps, kind, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The values in the input's units, container and labels.

    See Also
    --------
    wrapomics.pp.fillna : The same for an AnnData.
    wrapomics.estimators.CohortImputer : The same for a scikit-learn pipeline.
    outliers : Test the observed values by the same model.

    Examples
    --------
    >>> data = wo.datasets.simulate(n_obs=50, n_vars=300, outliers=0, missing=0.1)
    >>> errors = (wo.fillna(data.X) - data.layers["clean"])[np.isnan(data.X)]
    >>> round(float(errors.std()), 1)  # a gene's mean would give 1.0
    0.6
    """
    options = CohortOptions(kind, fit_rows, as_seed(rng))
    matrix = as_matrix(X)
    table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
    with running(n_jobs, progress):
        n_conditions = covariate_table(condition, matrix.labels, matrix.shape[0]).shape[1]
        filled = fit_and_fill(matrix, table, gaps, options, table.columns[:n_conditions])
    return matrix.labels.data(filled.values, np.asarray(filled.variable_filled == 0))


_DEFAULT_KEY = "outliers"


def with_whole_model(reference: AnnData, key: str) -> AnnData:
    """Return the reference, or if it has lost samples of its model, a fit of the rest with the same options."""
    cohort = StoredOutliers.of(reference, key)
    if cohort.has_its_samples():
        return reference
    from anndata import AnnData

    params, layer = cohort.params, cohort.params.get("layer")
    try:
        if cohort.values_changed():
            raise ValueError("Their values have changed since.")
        values = cohort.data().values
        rest = AnnData(
            values if layer is None else None,
            obs=pd.DataFrame(index=reference.obs_names),
            var=pd.DataFrame(index=reference.var_names),
            layers={} if layer is None else {layer: values},
        )
        with held_warnings():  # they were given for the first fit
            tl_outliers(
                rest,
                covariates=cohort.covariates() if "covariates" in params else None,
                kind=params.get("prepared_kind", params["kind"]),
                layer=layer,
                mask_var=cohort.var("status") != "masked",
                key_added=key,
                fit_rows=params.get("fit_rows"),
                rng=params["rng"],
            )
    except ValueError as error:
        raise ValueError(
            f"The reference has lost samples of its model, which cannot be fitted again on the {reference.n_obs:,} "
            f"that it has. {error} Pass the whole cohort as the reference."
        ) from None
    return rest


@exported_as("tl")
@fill_docstring
def tl_outliers(
    adata: AnnData,
    *,
    condition: Covariates | str | None = None,
    covariates: Covariates | str | None = None,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    kind: DataKind = CohortOptions.kind,
    fdr: float = FlagRule.fdr,
    quantile: float | None = None,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = _DEFAULT_KEY,
    fit_rows: int | None = CohortOptions.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test every value against what the other samples and the correlated genes predict.

    Run it on raw counts, intensities or log values. If the data was prepared by wrapomics, it finds the values as they
    were in ``layers["original"]``. If ``.X`` has been changed since, as by a correction, it takes that and says so.

    Parameters
    ----------
    {adata}
    condition
        One or more columns of ``obs`` that name biological groups, or a frame. What they explain is expected, so a
        knocked-out gene is no outlier in the knockouts. With ``reference``, the default is what that was fitted with.
    {covariates}
    reference
        Fit nothing, and test each sample against the cohort stored in this AnnData. Genes are matched by name.
        If it has lost samples since its fit, the rest are fitted again. A sample that is in it gets its results there.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"outliers"``.
    {kind}
    fdr
        Flag the values whose q-value within their sample is at most this.
    quantile
        Flag by p-value instead, and leave this share of clean values unflagged.
    {layer, mask_var}
    key_added
        The prefix of all that is written.
    {fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes the layers ``outliers_pvalues``, ``_qvalues``, ``_flags``, ``_residuals``,
    ``_predicted`` and ``_log2_fold_changes``; in ``obs``, ``outliers_n_flagged``, ``_n_observed`` and ``_noise``; in
    ``var``, ``outliers_n_flagged`` and ``_status``; and ``uns["outliers"]``, with ``kind`` and the model, whose
    part on each sample is in ``obsm``. With ``reference`` there is no model, but ``obs["outliers_in_reference"]``.

    See Also
    --------
    wrapomics.get.flagged_cells : List the flags.
    wrapomics.pl.gene_rank : Draw one gene's samples.
    wrapomics.pl.volcano : Draw one sample's genes.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=500, outliers=0)
    >>> adata.obs["genotype"] = ["knockout"] * 4 + ["wild type"] * 26
    >>> adata.X[:4, 0] -= 10
    >>> adata.X[20, 1] += 6
    >>> wo.tl.outliers(adata, condition="genotype")
    >>> adata.var["outliers_n_flagged"].iloc[:2].tolist()
    [0, 1]
    """
    options = CohortOptions(kind, fit_rows, as_seed(rng))
    rule = FlagRule(fdr, quantile)
    check_free_key(adata, key_added, "outliers", copy, layer)
    with running(n_jobs, progress):
        if reference is None:
            check_samples_only(adata, layer, kind, "wrapomics.tl.fastddc")
            layer, found_kind, notes = unprepared_source(adata, layer, kind)
            kind = cast(DataKind, found_kind)  # betas are read as M-values, unless they were asked for
            matrix = read_matrix(adata, layer, mask_var)
            check_not_wrapped(adata, matrix, layer)
            table = read_covariates(adata, covariates, condition)
            found = detect_outliers(matrix, table, replace(options, kind=kind), rule, sparse_flags=True, notes=notes)
            params = options.params() | decisions(table) | {"prepared_kind": None if kind == options.kind else kind}
        else:
            changed = [name for name, value in options.params().items() if value != CohortOptions().params()[name]]
            key = key_in_reference(reference, (reference_key, key_added, _DEFAULT_KEY), changed, mask_var)
            cohort = StoredOutliers.of(reference, key)
            fitted = StoredOutliers.of(with_whole_model(reference, key), key)
            model, fitted_variables = fitted.model()
            layer, shift, notes = new_values(adata, cohort, layer)
            model = replace(model, standardization=model.standardization.shifted(shift))
            matrix = read_matrix(adata, layer)
            check_not_wrapped(adata, matrix, layer)
            table = read_covariates(
                adata, model.design.covariates if covariates is None and condition is None else covariates, condition
            )
            found = apply_to_new_samples(matrix, model, fitted_variables, table, rule, sparse_flags=True, notes=notes)
            found = with_stored_results(matrix, found, fitted, table, rule)
            params = {"reference": True, "reference_samples": model.n_samples}
    params |= source_params(layer, mask_var) | {"covariates": list(table.columns) or None}
    return write(adata, copy, **outlier_slots(adata, found, key_added, params | rule.params(), table))


@exported_as("pp")
@fill_docstring
def pp_fillna(
    adata: AnnData,
    *,
    condition: Covariates | str | None = None,
    covariates: Covariates | str | None = None,
    gaps: GapKind = DEFAULT_GAPS,
    kind: DataKind = CohortOptions.kind,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str | None = "filled",
    fit_rows: int | None = CohortOptions.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Fill each gap by what the other samples and the correlated genes predict, into a new layer.

    A gap is a NaN, or a zero that lies far below other intensities or logs. No other value changes. Gaps that no value
    supports stay, as do those of codes such as a trial's arm, and a warning counts them.

    Parameters
    ----------
    {adata}
    condition
        One or more columns of ``obs``, or a frame. A gap is filled at the level of its sample's group, or low if the
        whole group lacks the gene.
    {covariates, gaps, kind, layer}
    mask_var
        Use and fill only these variables: a Boolean array, or the name of such a column of ``.var``.
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``layers["filled"]``, and ``uns["filled"]`` with ``kind``, ``values``, ``gaps``,
    ``n_filled`` and ``n_left``.

    See Also
    --------
    impute : Replace outlying values too, by FastDDC.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, missing=0.05)
    >>> wo.pp.fillna(adata)
    >>> adata.uns["filled"]["gaps"], bool(np.isnan(adata.layers["filled"]).any())
    ('random', False)
    """
    options = CohortOptions(kind, fit_rows, as_seed(rng))
    matrix = read_matrix(adata, layer, mask_var)
    if layer is None and kind in {"counts", "intensities"} and prepared_kind(adata) in {"counts", "intensities"}:
        raise ValueError(
            f"adata.X holds the logs that pp.prepare took, not {kind}. Leave out kind= to fill those, or pass "
            "layer='original'."
        )
    kind = kind_of_prepared(adata) if layer is None and kind == "auto" else kind
    name = check_free_key(adata, "filled" if key_added is None else key_added, "fillna")
    check_writable(adata, copy, key_added or layer)
    table = read_covariates(adata, covariates, condition)
    with running(n_jobs, progress):
        filled = fit_and_fill(
            matrix, table, gaps, replace(options, kind=kind), read_covariates(adata, condition).columns
        )
    params = {"method": "fillna", "gaps": gaps, "covariates": list(table.columns) or None}
    entry = record(
        params | decisions(table) | options.params() | source_params(layer, mask_var),
        kind=filled.scale.kind,
        values=filled.scale.what,
        gaps=filled.gaps,
        n_filled=int(filled.variable_filled.sum()),
        n_left=filled.n_left,
    )
    return write_matrix(adata, copy, key_added or layer, filled.values, uns={name: entry})
