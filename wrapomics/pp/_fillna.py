"""`pp.fillna`."""

from __future__ import annotations

from dataclasses import replace

from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.parallel import running
from .._slots.original import kind_of_prepared, prepared_kind
from .._slots.outliers import read_covariates
from .._slots.reading import read_matrix
from .._slots.writing import check_free_key, check_writable, record, source_params, write_matrix
from .._types import Covariates, DataKind, GapKind, Seed, VariableMask
from ..core._linear.columns import decisions
from ..core._outliers.filling import fit_and_fill
from ..core._outliers.training import COHORT_ROWS, CohortOptions


@fill_docstring
def fillna(
    adata: AnnData,
    *,
    condition: Covariates | str | None = None,
    covariates: Covariates | str | None = None,
    gaps: GapKind = "auto",
    kind: DataKind = "auto",
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str | None = "filled",
    fit_rows: int | None = COHORT_ROWS,
    rng: Seed = 0,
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
    options = CohortOptions.checked(kind=kind, fit_rows=fit_rows, rng=rng)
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
