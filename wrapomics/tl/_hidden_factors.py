"""`tl.hidden_factors`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import as_seed, name_list
from .._runtime.memory import check_memory
from .._runtime.messages import listed, option_text, warn_once
from .._runtime.parallel import running
from .._slots.ownership import sheet_columns
from .._slots.preparing import unlogged_notes
from .._slots.reading import column, read_matrix
from .._slots.wrapped import check_not_wrapped
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import Seed, VariableMask
from ..core._components.hidden import MIN_LEFT_DF, affordable_covariates, covariate_basis
from ..core._components.hidden import hidden_factors as find_factors
from ..core._components.hidden_groups import hidden_groups
from ..core._linear.traits import Trait
from ..core._outliers.training import variable_major

_BYTES_PER_VALUE = 80  # ten copies in float64; a generous guess


def _covariates(adata: AnnData, covariates: str | Sequence[str] | None) -> tuple[dict[str, Trait], list[str]]:
    """Return the columns to take out, and a sentence on those of the default that there are too few samples for."""
    names = sheet_columns(adata) if covariates is None else name_list(covariates)
    traits = {str(name): Trait.of(column(adata, "obs", name)) for name in names}
    if covariates is not None:
        return traits, []
    kept, others = affordable_covariates(traits, adata.n_obs)
    notes = [f"Too few samples to also take out {listed(others)}. Choose with {option_text('covariates')}."]
    return {name: traits[name] for name in kept}, notes * bool(others)


@fill_docstring
def hidden_factors(
    adata: AnnData,
    covariates: str | Sequence[str] | None = None,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "hidden_factors",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the sources of variation that the sample sheet does not explain, and any groups that they form.

    The factors are wrapped principal components of the residuals, and permutations choose their number. Use them as
    covariates of a differential test, where others use SVA. Run it on logs.

    Parameters
    ----------
    {adata}
    covariates
        The columns of ``obs`` to take out. The default is all that wrapomics did not write, from the fewest groups up,
        as long as they leave half of the degrees of freedom.
    {layer, mask_var}
    key_added
        The name and the prefix of all that is written.
    {rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``obsm["hidden_factors"]``, a frame of the factors with variance 1, which may have no
    columns; ``obs["hidden_factors_group"]`` if the samples fall into distinct groups; and ``uns["hidden_factors"]``,
    with the ``covariates`` and each factor's ``variance_share`` of what those leave.

    See Also
    --------
    wrapomics.tl.associations : Test the columns that the sheet does have.

    References
    ----------
    Zhou, H. J. et al. (2022). PCA outperforms popular hidden variable inference methods for molecular QTL mapping.
    Genome Biology 23, 210.

    Examples
    --------
    >>> from anndata import AnnData
    >>> adata = AnnData(np.random.default_rng(0).normal(size=(20, 300)))
    >>> adata.X[:8, :150] += 3
    >>> wo.tl.hidden_factors(adata)
    >>> adata.obs["hidden_factors_group"].value_counts().tolist()
    [12, 8]
    """
    seed = as_seed(rng)
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, key_added, "hidden_factors")
    check_copyable(adata, copy)
    check_not_wrapped(adata, matrix, layer)
    if matrix.labels.masked is not None:
        matrix = matrix.columns(np.flatnonzero(~matrix.labels.masked))
    n, d = matrix.shape
    check_memory(_BYTES_PER_VALUE * n * (d + n), f"Factoring {n:,} x {d:,} values", "Use fewer variables or samples.")
    traits, notes = _covariates(adata, covariates)
    basis = covariate_basis(list(traits.values()), n)
    if n - basis.shape[1] < MIN_LEFT_DF:
        raise ValueError(
            f"Hidden factors need {MIN_LEFT_DF} degrees of freedom, and {n:,} samples leave {n - basis.shape[1]} after "
            f"{listed(traits) or 'the mean'}."
        )
    with running(n_jobs, progress):
        factors = find_factors(variable_major(matrix), basis, seed)
        grouping = hidden_groups(factors, basis, seed)
        warn_once(unlogged_notes(matrix) + notes)

    names = pd.Index([f"HF{at + 1}" for at in range(len(factors.shares))], dtype=object)
    scores = (factors.scores / factors.scores.std(axis=0, ddof=1)).astype(matrix.dtype)
    details: dict[str, object] = {"variance_share": factors.shares}
    if traits:  # h5ad cannot tell the type of empty text
        details["covariates"] = np.array(list(traits), object)
    groups = None
    if grouping is not None:
        labels = pd.Index([f"G{at + 1}" for at in range(grouping.codes.max() + 1)], dtype=object)
        groups, details["silhouette"] = pd.Categorical.from_codes(grouping.codes, labels), grouping.silhouette
    entry = record({"method": "hidden_factors", "rng": seed, **source_params(layer, mask_var)}, **details)
    obsm = {key: pd.DataFrame(scores, adata.obs_names, names)}
    return write(adata, copy, obs={f"{key}_group": groups}, obsm=obsm, uns={key: entry})
