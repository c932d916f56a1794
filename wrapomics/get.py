"""Results stored in an AnnData, as tables, and the sums of its cells."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from ._counts.pseudobulk import MIN_CELLS, sum_cells
from ._docs import fill_docstring
from ._export.design import design_table
from ._flags import flagged_table, stored_flags
from ._modules.slots import StoredModules
from ._pairs.api import get_pairs as pairs
from ._runtime.checks import name_list, one_name, whole_number
from ._runtime.messages import warn_once
from ._runtime.parallel import running
from ._sample_qc.api import StoredSampleChecks
from ._store.reading import check_anndata

__all__ = [
    "design",
    "flagged_cells",
    "hub_genes",
    "module_preservation",
    "module_stability",
    "module_traits",
    "pairs",
    "pseudobulk",
    "sample_problems",
]


def flagged_cells(adata: AnnData, *, key: str | None = None) -> pd.DataFrame:
    """List the flagged values, from the largest residual down.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers`, :func:`wrapomics.tl.fastddc` or :func:`wrapomics.tl.ddc` has run on.
    key
        The ``key_added`` of that run. The default also finds ``"outliers"``, if DDC has not run or has only scored
        the samples of a scan.

    Returns
    -------
    A frame with the columns ``sample``, ``variable``, ``value``, ``predicted`` and ``residual``.
    After a calibrated fit it also has ``p``, and ``q``, which is Benjamini and Hochberg's over all values. After
    ``tl.outliers`` it has ``p``, ``q`` within the sample, and ``log2_fold_change``.

    See Also
    --------
    wrapomics.pl.cellmap : Draw the same values.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> adata.X[3, 5] = 40
    >>> wo.tl.fastddc(adata)
    >>> wo.get.flagged_cells(adata).iloc[0, :3].tolist()[:2]
    ['s3', 'g5']
    """
    return flagged_table(stored_flags(adata, key, if_stale="raise"))[0]


def sample_problems(adata: AnnData, *, key: str = "qc") -> pd.DataFrame:
    """List what is wrong with whole samples, the clear findings first.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on. Samples that were removed since are not listed.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with a row for each finding: ``sample``; ``problem``, one of ``outlier``, ``mislabelled``, ``duplicate``,
    ``mixture`` and ``sparse``; ``severity``, ``clear`` or ``borderline``; and ``evidence``, a sentence.

    Examples
    --------
    >>> adata = wo.datasets.simulate(12, 500, outliers=0)
    >>> adata.X[4, 20:] = np.nan
    >>> wo.tl.sample_qc(adata)
    >>> wo.get.sample_problems(adata).iloc[0].tolist()
    ['s4', 'sparse', 'clear', '96% of its values are missing, against 0% in a typical sample.']
    """
    return StoredSampleChecks.of(adata, key).problems()


def design(adata: AnnData, *, cell_type: str | None = None) -> pd.DataFrame:
    """Return the table of samples that a differential test needs, as ``wrapomics export`` writes it.

    No label is changed, and a sample that the scan named stays in use. :doc:`differential` says how to go on.

    Parameters
    ----------
    adata
        The ``.adata`` of :func:`wrapomics.scan`, or its ``result.h5ad``. The scan must have had a ``condition``.
    cell_type
        For a scan of cell types, the one to return. The default is all, indexed by type and sample.

    Returns
    -------
    A frame with a row for each sample. ``use`` is false for pooled QCs and calibrators, and for samples without a
    condition or without values. The condition, subject, batch and covariates keep their names, and are categories or
    numbers. Beside a column with doubtful labels stands ``suggested_`` and its name. ``HF1`` and so on are the hidden
    factors that are safe to adjust for. Counts get a ``library_size``. ``note`` says why a sample is not used, or what
    the scan found wrong with it.

    Examples
    --------
    >>> adata = wo.datasets.simulate(12, 300, loading=0, outliers=0)
    >>> adata.X[::2, :50] += 5
    >>> adata.obs["treatment"], adata.obs["run"] = ["drug", "none"] * 6, ["a"] * 6 + ["b"] * 6
    >>> list(wo.get.design(wo.scan(adata, batch="run", condition="treatment").adata))
    ['use', 'treatment', 'run', 'note']
    """
    check_anndata(adata)
    return design_table(adata, cell_type)


def hub_genes(adata: AnnData, n: int | None = 10, *, key: str = "modules") -> pd.DataFrame:
    """List the genes that follow their module's eigengene most closely, in either direction.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on.
    n
        How many for each module. ``None`` lists all its genes.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with ``module``, ``variable`` and ``membership``, with each module's most central gene first.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 100)
    >>> wo.tl.modules(adata)
    >>> wo.get.hub_genes(adata, 2)["module"].tolist()
    ['M1', 'M1', 'M2', 'M2']
    """
    return StoredModules.of(adata, key).hubs(None if n is None else whole_number("n", n, 1))


def module_stability(adata: AnnData, *, key: str = "modules") -> pd.DataFrame:
    """Say how well each module keeps its genes in random halves of the samples.

    In each half, the modules' genes go to their closest eigengene anew. A module's stability is the mean Jaccard index
    of its genes there and in the whole. An unstable module may be real, but its list of genes will not repeat.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on. After ``reference=``, the figures are the reference's.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with a row for each module: ``n_genes``, ``stability``, and ``stable``, which is whether that reaches 0.5.

    References
    ----------
    Hennig, C. (2007). Cluster-wise assessment of cluster stability. Computational Statistics and Data Analysis 52(1),
    258-271.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 100)
    >>> wo.tl.modules(adata)
    >>> wo.get.module_stability(adata)["stable"].tolist()
    [True, True]
    """
    return StoredModules.of(adata, key).stability()


def module_preservation(adata: AnnData, *, key: str = "modules") -> pd.DataFrame:
    """Say whether the genes of each of a reference's modules still move together in this data, and keep their hubs.

    A module's *density* is the mean correlation of its genes, in the directions that they had in the reference. It is
    preserved if that exceeds the density of random genes at a false discovery rate of 5%, keeps a fair share of its
    value in the reference, and rests on most of the genes.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on with ``reference=``.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with a row for each module. ``verdict`` is ``"preserved"``, ``"not preserved"`` or ``"cannot tell"``, with
    a ``reason``, and ``preserved`` is true for the first. ``n_found`` of its ``n_genes`` could be judged. ``density``
    stands beside ``density_reference`` and ``density_chance``, and has a ``z``, ``p`` and ``q``. ``agreeing`` is the
    share of genes that follow the others in the old direction. ``hub_corr`` is the rank correlation of the memberships
    in both data sets, and ``hubs_kept`` whether that is significant and at least 0.3 in a preserved module.

    See Also
    --------
    wrapomics.pl.module_preservation : Draw it.

    References
    ----------
    Langfelder, P., Luo, R., Oldham, M. C. and Horvath, S. (2011). Is my network module preserved and reproducible?
    PLoS Computational Biology 7(1), e1001057.

    Examples
    --------
    >>> adata = wo.datasets.simulate(120, 200)
    >>> first, second = adata[:60].copy(), adata[60:].copy()
    >>> wo.tl.modules(first)
    >>> wo.tl.modules(second, reference=first)
    >>> wo.get.module_preservation(second)["preserved"].tolist()
    [True, True, True, True]
    """
    return StoredModules.of(adata, key).preservation()


def module_traits(
    adata: AnnData, traits: str | Sequence[str] | None = None, *, subject_key: str | None = None, key: str = "modules"
) -> pd.DataFrame:
    """Correlate each module's eigengene with the traits of the samples.

    Quantities get wrapped correlations. Groups, also numbered ones, become 0/1 traits, such as ``"sex: male"``, and
    those are not wrapped, so even a small group counts. Doses, times and stages get those and a trend in their ranks.
    A quantity with a far group of samples is ranked too. Samples that lack a trait are left out of its tests, which
    assume independent samples or subjects.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on.
    traits
        Columns of ``obs``. The default is all that wrapomics did not write.
    subject_key
        The column that names each row's donor or animal. A trait of those is then correlated with their mean
        eigengenes, and one that varies within them is tested by their own slopes, so ``n`` counts subjects. Modules
        of cells need it, unless the run's ``within`` named a column in which the traits are constant. For samples, the
        default is a column that is called "donor", "patient" or the like, and ``""`` is none.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with ``module``, ``trait``, ``r``, ``p``, ``q`` and ``n``, from the smallest p-value up. ``q`` is Benjamini
    and Hochberg's, over the whole table.

    See Also
    --------
    wrapomics.pl.module_traits : Draw it.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 100)
    >>> adata.obs["obese"] = adata.X[:, 0] > 0
    >>> wo.tl.modules(adata)
    >>> bool(wo.get.module_traits(adata).loc[0, "module"] == adata.var["modules"].iloc[0])
    True
    """
    return StoredModules.of(adata, key).traits(traits, subject_key)


@fill_docstring
def pseudobulk(
    adata: AnnData,
    sample_key: str | Sequence[str],
    cell_type: str | None = None,
    min_cells: int = MIN_CELLS,
    *,
    layer: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AnnData:
    """Sum the raw counts of single cells by sample and cell type.

    The cells may be in memory, in a store on disk or in a Dask array, and are read once. A warning says what was left
    out: cells without a label, sums of too few cells, and columns that vary within a sum.

    Parameters
    ----------
    adata
        The cells, which are left as they are.
    sample_key
        The column of ``obs`` that names the donors or samples; or several, such as donor and treatment.
    cell_type
        The column of cell types. Without it, all cells of a sample are summed.
    min_cells
        The least number of cells in a sum.
    layer
        The layer of raw counts. The default is the first that has them of ``.X``, the layers that are named like
        counts, and ``.raw``. Logs and scaled values are refused.
    {n_jobs, progress}

    Returns
    -------
    A row of dense counts for each sample and type that has enough cells. ``obs`` has ``n_cells``, and every column that
    is constant within each sum. ``uns["pseudobulk"]`` has the ``source`` of the counts, ``n_unlabelled``,
    ``n_too_small``, and any ``dropped_columns``.

    See Also
    --------
    wrapomics.scan : Sum the cells, and check each cell type.

    Examples
    --------
    >>> from anndata import AnnData
    >>> cells = AnnData(np.ones((60, 3)), obs={"donor": ["a"] * 40 + ["b"] * 20, "type": ["B", "T"] * 30})
    >>> sums = wo.get.pseudobulk(cells, "donor", "type")
    >>> list(sums.obs_names), sums.X[:, 0].tolist()
    (['a_B', 'a_T', 'b_B', 'b_T'], [20.0, 20.0, 10.0, 10.0])
    """
    check_anndata(adata)
    one_name("cell_type", cell_type)
    if not (keys := name_list(sample_key)):
        raise ValueError("sample_key must name the column of donors or samples.")
    keys = list(dict.fromkeys(keys + name_list(cell_type)))
    with running(n_jobs, progress):
        result = sum_cells(adata, keys, whole_number("min_cells", min_cells, 1), layer)
    warn_once(result.notes)
    return result.sums
