"""Turn data as it was read into the values that are analysed: `pp.prepare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np

from .._design.study import StudyDesign
from .._docs import exported_as, fill_docstring
from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import counted, listed, warn
from .._runtime.parallel import running
from .._scaling.standardize import check_shape
from .._store.reading import read_matrix, stored_method, users_columns
from .._store.staleness import check_not_wrapped
from .._store.writing import check_free_key, record, write
from .._types import DataKind, Values
from .._values.normalizing import prepare, with_blanks
from .reference import prepare_by_reference, stored_model

if TYPE_CHECKING:
    from anndata import AnnData

# HTSeq's rows, which had no underscores before its version 0.6, and STAR's.
_UNASSIGNED_READS = (
    r"X?__[a-z_A-Z]+|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)"
)
_BINARY_FORMATS = {"h5ad", "zarr", "10x"}


def _excluded_variables(adata: AnnData, source: str) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the variables that are no measurements in this file format, and a sentence on them."""
    if source in _BINARY_FORMATS:
        return np.zeros(adata.n_vars, bool), []
    if "marked" in adata.var and adata.var["marked"].dtype == bool:  # a table's own column is read as text
        excluded, what = adata.var["marked"].to_numpy(), "marked as decoys, contaminants or controls"
    else:
        excluded, what = np.asarray(adata.var_names.str.fullmatch(_UNASSIGNED_READS)), "of unassigned reads"
    return excluded, [f"Left out {counted(int(excluded.sum()), 'row')} {what}."] if excluded.any() else []


class PreparedValues(NamedTuple):
    """The values to analyse of the variables at the positions ``kept``, and what else is to be stored."""

    values: Values
    kept: np.ndarray
    original: Values  # None if the values have not changed
    depth: np.ndarray | None
    entry: dict[str, Any]


def _measurements(adata: AnnData, layer: str | None) -> tuple[Matrix, np.ndarray, list[str]]:
    """Return the variables that are measurements, their positions, and a sentence on any others."""
    matrix = read_matrix(adata, layer)
    check_not_wrapped(adata, matrix, layer)
    excluded, steps = _excluded_variables(adata, _read_entry(adata)["source"])
    included = np.flatnonzero(~excluded)
    return matrix.columns(included), included, steps


def _read_entry(adata: AnnData) -> dict[str, Any]:
    return dict(adata.uns["read"]) if stored_method(adata, "read") == "read" else {"source": "h5ad"}


def prepare_values(
    adata: AnnData,
    kind: DataKind,
    layer: str | None,
    *,
    reference: AnnData | None = None,
    as_bulk: bool = False,
    may_hold_blanks: bool = True,
) -> PreparedValues:
    """Prepare the values of ``adata``, which is left as it is. Blanks have no part in the filter or the depths."""
    if reference is None:
        check_shape(read_matrix(adata, layer))
    matrix, included, steps = _measurements(adata, layer)
    read, names = _read_entry(adata), adata.var_names[included]
    if reference is None:
        check_shape(matrix)

    design = StudyDesign(blanks=None if may_hold_blanks else ()).with_blanks(adata, matrix)[0]
    blanks = design.blank_samples
    samples = matrix if blanks is None else matrix.rows(np.flatnonzero(~blanks.is_control))
    if reference is None:
        zeros_are_gaps = read["source"] == "DIA-NN"
        said = read.get("kind") or ("assay" if blanks or design.with_qcs(adata).qc else None)
        result = prepare(samples, kind, names=names, said=said, zeros_are_gaps=zeros_are_gaps, as_bulk=as_bulk)
        model = stored_model(result, names)
    else:
        result, model = prepare_by_reference(samples, names, reference, kind)
    if blanks is not None:
        result = with_blanks(result, matrix, blanks.is_control)
    if blanks is not None and result.depth is not None:
        named = listed(adata.obs_names[blanks.is_control])
        steps.append(f"Took {named} for blanks, by {blanks.source}, and did not scale them up to the samples.")
        warn(steps[-1])
    params = {"method": "prepare", "kind": result.kind, "reference": None if reference is None else True}
    entry = record(params, steps=steps + result.steps, pseudo_count=result.pseudo_count, **result.found.record())
    entry |= {"model": model} if model else {}
    is_unchanged = result.kind == "none" and not result.found.zeros_are_gaps
    original = None if is_unchanged else matrix.take(result.kept).values
    if original is not None and matrix.in_memory:
        original = original.copy()  # it may be ``.X`` itself, which anndata can overwrite in place
    is_shared = is_unchanged and layer is not None and matrix.in_memory
    values = result.values.copy() if is_shared else result.values
    return PreparedValues(values, included[result.kept], original, result.depth, entry)


def _slots(result: PreparedValues) -> dict[str, Any]:
    """Return the slots besides ``.X`` for `write` to store."""
    return {
        "layers": {"original": result.original},
        "obs": {"prepare_depth": result.depth},
        "uns": {"prepare": result.entry},
    }


def prepared(
    adata: AnnData, kind: DataKind, layer: str | None, reference: AnnData | None = None, **options: bool
) -> tuple[AnnData, list[str]]:
    """Return a new AnnData with only the user's annotation and the prepared values, and a sentence for each step."""
    from anndata import AnnData

    result = prepare_values(adata, kind, layer, reference=reference, **options)
    out = AnnData(
        result.values,
        obs=adata.obs[users_columns(adata, "obs")].copy(),
        var=adata.var[users_columns(adata, "var")].iloc[result.kept].copy(),
        uns={"read": adata.uns["read"]} if stored_method(adata, "read") else {},
    )
    write(out, False, **_slots(result))
    return out, result.entry["steps"]


@exported_as("pp")
@fill_docstring
def pp_prepare(
    adata: AnnData,
    *,
    kind: DataKind = "auto",
    layer: str | None = None,
    reference: AnnData | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Filter, normalise and take logs, as the kind of values requires.

    Counts lose their weakly expressed genes, bar those that a sample has switched on; single cells lose only those in
    under three cells. Counts and intensities are divided by each sample's depth, and become log2. Logs and plain
    measures stay as they are, but zeros far below other logs become NaN. Rows that the file's format marks as no
    measurements, such as contaminants, are dropped.

    Parameters
    ----------
    {adata, kind, layer}
    reference
        A cohort that was prepared before. The samples, or a single one, get its genes in its order, and are brought to
        its depth and scale. Each sample's values do not depend on the others. A warning counts the genes that are
        missing, and the ``steps`` also count those that were dropped.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Drops variables, and writes ``.X`` and ``uns["prepare"]``, whose ``steps`` say what was done,
    whose ``values`` says what they were, and whose ``log_base`` is that of ``.X``.
    If the values changed, ``layers["original"]`` keeps them as they were, and ``obs["prepare_depth"]`` has the depths.

    See Also
    --------
    wrapomics.tl.outliers : It finds the original values by itself.

    Examples
    --------
    >>> from anndata import AnnData
    >>> adata = AnnData(np.random.default_rng(0).poisson([[100] * 200 + [1] * 50] * 6).astype(float))
    >>> wo.pp.prepare(adata)
    >>> adata.shape, adata.uns["prepare"]["steps"][-1]
    ((6, 200), 'Took log2(1 + x).')
    """
    one_of("kind", kind, get_args(DataKind))
    check_free_key(adata, "prepare", "prepare")
    if adata.isbacked:
        raise ValueError("A backed AnnData cannot be prepared in place. Read it with wrapomics.read(path, lazy=True).")
    if "original" in adata.layers and layer != "original":
        cause = "has been prepared already" if stored_method(adata, "prepare") else "has a layer 'original' already"
        raise ValueError(f"The data {cause}. Pass layer='original' to start from that layer, or rename it.")
    with running(n_jobs, progress):
        result = prepare_values(adata, kind, layer, reference=reference)
    target = adata.copy() if copy else adata
    if not np.array_equal(result.kept, np.arange(target.n_vars)):
        target._inplace_subset_var(result.kept)  # as scanpy's filters do; anndata has no public way
    write(target, False, **_slots(result), X={"": result.values})
    return target if copy else None
