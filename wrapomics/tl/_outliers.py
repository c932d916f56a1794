"""`tl.outliers`."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.messages import held_warnings
from .._runtime.parallel import running
from .._slots.donors import check_samples_only
from .._slots.members import rows_in_reference, take_stored_results
from .._slots.original import unprepared_source
from .._slots.outliers import OUTLIER_LAYERS, StoredOutliers, outlier_slots, read_covariates
from .._slots.reading import check_anndata, read_matrix
from .._slots.reference import key_in_reference, new_values
from .._slots.wrapped import check_not_wrapped
from .._slots.writing import check_copyable, check_free_key, check_not_own_input, source_params, write
from .._types import Covariates, DataKind, Seed, VariableMask
from ..core._linear.columns import decisions
from ..core._outliers.detecting import apply_to_new_samples, detect_outliers
from ..core._outliers.flagging import FlagRule
from ..core._outliers.training import COHORT_ROWS, CohortOptions

_DEFAULT_KEY = "outliers"


def with_whole_model(reference: AnnData, key: str) -> AnnData:
    """Return the reference, or if it has lost samples of its model, a fit of the rest with the same options."""
    cohort = StoredOutliers.of(reference, key)
    if cohort.has_its_samples():
        return reference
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
            outliers(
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


@fill_docstring
def outliers(
    adata: AnnData,
    *,
    condition: Covariates | str | None = None,
    covariates: Covariates | str | None = None,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    kind: DataKind = "auto",
    fdr: float = 0.05,
    quantile: float | None = None,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = _DEFAULT_KEY,
    fit_rows: int | None = COHORT_ROWS,
    rng: Seed = 0,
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
        Flag the cells whose q-value within their sample is at most this.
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
    options = CohortOptions.checked(kind=kind, fit_rows=fit_rows, rng=rng)
    rule = FlagRule(fdr, quantile)
    check_anndata(adata)
    check_free_key(adata, key_added, "outliers")
    check_not_own_input(layer, key_added, "outliers")
    check_copyable(adata, copy)
    with running(n_jobs, progress):
        if reference is None:
            check_samples_only(adata, layer, kind, "wrapomics.tl.fastddc")
            layer, found_kind, notes = unprepared_source(adata, layer, kind)
            kind = cast(DataKind, found_kind)  # betas are read as M-values, unless they were asked for
            matrix = read_matrix(adata, layer, mask_var)
            check_not_wrapped(adata, matrix, layer)
            table = read_covariates(adata, covariates, condition)
            found = detect_outliers(matrix, table, replace(options, kind=kind), rule, OUTLIER_LAYERS, notes)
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
            found = apply_to_new_samples(matrix, model, fitted_variables, table, rule, OUTLIER_LAYERS, notes)
            params = {"reference": True, "reference_samples": model.n_samples}
    params |= source_params(layer, mask_var) | {"covariates": list(table.columns) or None}
    copied = write(adata, copy, **outlier_slots(adata, found, key_added, params, table))
    if reference is not None:
        new = StoredOutliers.of(adata if copied is None else copied, key_added)
        take_stored_results(new, fitted, rows_in_reference(new, fitted, table))
    return copied
