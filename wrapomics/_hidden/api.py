"""`tl.hidden_factors`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._columns import decisions
from .._design.regression import Trait
from .._docs import fill_docstring
from .._matrix import Matrix
from .._outliers.fitting import variable_major
from .._prepare.donors import check_samples_only
from .._prepare.slots import as_logs
from .._runtime.checks import as_seed, name_list
from .._runtime.memory import check_memory
from .._runtime.messages import listed, option_text, warn_once
from .._runtime.parallel import running
from .._store.reading import column, read_matrix, sheet_columns
from .._store.result import slots_of
from .._store.writing import check_free_key, source_params, write
from .._types import DataKind, Seed, VariableMask
from .fitting import MIN_LEFT_DF, affordable_covariates, covariate_basis, find_factors

if TYPE_CHECKING:
    from anndata import AnnData

_BYTES_PER_VALUE = 48  # six copies in float64; a generous guess
# The factors are found in a sample of the genes: as many as hold this many values, within these limits.
_SAMPLED_VALUES, _SAMPLED_GENES = 2**23, (128, 25_000)


def sampled_genes(logs: Matrix) -> np.ndarray:
    """Load the genes in which the factors are found, with a row for each."""
    n = logs.shape[0]
    genes = logs.sample_columns(int(np.clip(_SAMPLED_VALUES // max(n, 1), *_SAMPLED_GENES)))
    what = f"Factoring {n:,} x {len(genes):,} values"
    check_memory(_BYTES_PER_VALUE * n * len(genes), what, "Use fewer variables or samples.")
    return variable_major(logs.columns(genes))


def _covariates(
    adata: AnnData, covariates: str | Sequence[str] | None, Y: np.ndarray
) -> tuple[dict[str, Trait], list[str]]:
    """Return the columns to take out, and a sentence on those of the default that there are too few samples for."""
    names = sheet_columns(adata) if covariates is None else name_list(covariates)
    traits = {name: Trait.of(column(adata, "obs", name)) for name in names}
    if covariates is not None:
        return traits, []
    kept, others = affordable_covariates(traits, adata.n_obs, Y=Y)
    notes = [f"Too few samples to also take out {listed(others)}. Choose with {option_text('covariates')}."]
    return {name: traits[name] for name in kept}, notes * bool(others)


@fill_docstring
def hidden_factors(
    adata: AnnData,
    covariates: str | Sequence[str] | None = None,
    *,
    kind: DataKind = "auto",
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "hidden_factors",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the sources of variation that the sample sheet does not explain, and any groups that they form.

    The factors start as wrapped principal components of the residuals, and permutations choose their number. They then
    get their imbalance between the covariates' groups, from the genes that those do not move. So a differential test
    can take them as covariates, as it would SVA's, and keep its level. The condition must be among the ``covariates``,
    or a factor will stand for it.

    Parameters
    ----------
    {adata}
    covariates
        The columns of ``obs`` whose effects are known. The default is all that wrapomics did not write, from the
        strongest down, as long as they leave half of the degrees of freedom.
    {kind, layer, mask_var}
    key_added
        The name and the prefix of all that is written.
    {rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``obsm["hidden_factors"]``, a frame of the factors with variance 1, which may have no
    columns; ``obs["hidden_factors_group"]`` if the samples fall into distinct groups; and ``uns["hidden_factors"]``,
    with the ``covariates``, each factor's ``variance_share`` of what those leave, ``n_found``, of which a small study
    may afford fewer, and ``imbalance_limited``, which says that a covariate moves too many genes to show confounding.

    See Also
    --------
    wrapomics.tl.associations : Test the columns that the sheet does have.

    References
    ----------
    Leek, J. T. and Storey, J. D. (2008). A general framework for multiple testing dependence. PNAS 105(48),
    18718-18723.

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
    key = check_free_key(adata, key_added, "hidden_factors", copy)
    check_samples_only(adata, layer, kind, "wrapomics.tl.pca")
    n = adata.n_obs
    with running(n_jobs, progress):
        logs = as_logs(adata, matrix, layer, kind)
        masked = matrix.labels.masked
        Y = sampled_genes(logs.matrix if masked is None else logs.matrix.columns(np.flatnonzero(~masked)))
        traits, notes = _covariates(adata, covariates, Y)
        basis = covariate_basis(list(traits.values()), n)
        if (left := n - basis.shape[1]) < MIN_LEFT_DF:
            raise ValueError(
                f"Hidden factors need {MIN_LEFT_DF} degrees of freedom, and {n:,} samples leave {left} after "
                f"{listed(traits) or 'the mean'}."
            )
        factors = find_factors(Y, basis, seed)
        warn_once(notes)

    names = pd.Index([f"HF{at + 1}" for at in range(len(factors.variance_share))], dtype=object)
    scores = (factors.scores / factors.scores.std(axis=0, ddof=1)).astype(matrix.dtype)
    # h5ad cannot tell the type of an empty array of text.
    groups, uns = None, dict[str, object](covariates=np.array(list(traits), object) if traits else None)
    if (grouping := factors.grouping) is not None:
        labels = pd.Index([f"G{at + 1}" for at in range(grouping.codes.max() + 1)], dtype=object)
        groups, uns["silhouette"] = pd.Categorical.from_codes(grouping.codes, labels), grouping.silhouette
    params = {"method": "hidden_factors", "kind": logs.kind, "rng": seed, **source_params(layer, mask_var)}
    params |= decisions(pd.DataFrame({name: column(adata, "obs", name) for name in traits}))
    obsm = {"": pd.DataFrame(scores, adata.obs_names, names)}
    return write(adata, copy, **slots_of(key, params, factors, obs={"group": groups}, obsm=obsm, uns=uns))
