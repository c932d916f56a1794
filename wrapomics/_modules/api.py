"""`modules`, on matrices and on an AnnData."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._defaults import ScalingDefaults
from .._design.given import Given, given_in_obs, given_table, per_sample
from .._docs import exported_as, fill_docstring, fill_docstring_like
from .._matrix import Labels, as_matrix
from .._prepare.reference import key_in_reference
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions
from .._schema import labelled
from .._store.reading import read_matrix, stored_method
from .._store.writing import check_free_key, source_params, write
from .._types import CountsKind, Covariates, MatrixLike, ScaleMethod, SearchMethod, Seed, VariableMask, ZeroPolicy
from ..transforms import TransformLike
from .finding import ModuleOptions
from .fitting import fit_modules
from .result import Modules
from .slots import StoredModules, module_slots, projected_slots

if TYPE_CHECKING:
    from anndata import AnnData

_DEFAULT_KEY = "modules"


@fill_docstring
def modules(
    X: MatrixLike,
    *,
    signed: bool = ModuleOptions.signed,
    min_size: int = ModuleOptions.min_size,
    resolution: float = ModuleOptions.resolution,
    merge_corr: float = ModuleOptions.merge_corr,
    min_membership: float | None = ModuleOptions.min_membership,
    k: int = ModuleOptions.k,
    search: SearchMethod = ModuleOptions.search,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    covariates: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Modules:
    """Find modules of correlated variables, and summarise each by an eigengene.

    Parameters
    ----------
    {X}
    signed
        Put genes together only if they correlate positively. Otherwise a module also takes their opposites.
    min_size
        The least number of genes in a module.
    resolution
        Higher values give more and smaller modules.
    merge_corr
        Modules whose eigengenes correlate at least this much are merged. For counts of cells, counting noise is
        taken out first.
    min_membership
        A gene joins a module only if it correlates at least this much with its eigengene, and more than by chance.
        The default is 0.3. For counts of cells it is 0, so that significance alone decides.
    {k, search, counts_kind, depth, within, given_covariates}
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    Each variable's module and membership, the eigengenes, and each module's stability. Rows and columns without names
    are numbered. The eigengenes of samples are free of the covariates' effects. The scores of cells are not.

    Examples
    --------
    >>> wo.modules(wo.datasets.simulate(60, 200).X)
    Modules(4 modules, with 200 of 200 variables)
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    options = ModuleOptions(
        scaling, signed, min_size, resolution, merge_corr, min_membership, k, search, kind == "none"
    )
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    matrix = as_matrix(X)
    given, (rows, columns) = matrix.labels, matrix.axis_labels()
    with running(n_jobs, progress):
        if cells := choice.of_matrix(matrix):
            matrix, options = cells[0].matrix, replace(options, counts=cells[1])
        design = None if cells else Given.read(covariates, within, matrix, scaling)
        fit = fit_modules(matrix, options, design)
    matrix.labels = Labels(rows, columns)  # so that rows and columns without names are numbered
    groups = None if within is None else per_sample("within", within, given, len(rows))
    if design is not None:
        groups = given_table(covariates, within, given, len(rows))
    return labelled(
        fit, matrix, fit.labels.categories, labels=pd.Series(fit.labels, columns, name="module"), _within=groups
    )


@exported_as("tl")
@fill_docstring_like(modules)
def tl_modules(
    adata: AnnData,
    *,
    signed: bool = ModuleOptions.signed,
    min_size: int = ModuleOptions.min_size,
    resolution: float = ModuleOptions.resolution,
    merge_corr: float = ModuleOptions.merge_corr,
    min_membership: float | None = ModuleOptions.min_membership,
    k: int = ModuleOptions.k,
    search: SearchMethod = ModuleOptions.search,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    covariates: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = _DEFAULT_KEY,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find modules of co-expressed genes, and summarise each by an eigengene.

    Name any batches in ``covariates``, or correct them first. Single cells are analysed by their counts, at any stage
    of scanpy's pipeline. It forms no matrix of all pairs, and has no power to choose. Genes that belong nowhere stay
    out, and if there is no module beyond chance, a warning says so.

    Parameters
    ----------
    {adata}
    {signed, min_size, resolution, merge_corr, min_membership}
    {k, search, counts_kind, depth, within, given_covariates}
    {transform, b, c, scale, zeros, fit_rows, rng, layer, mask_var}
    key_added
        The name and the prefix of all that is written.
    reference
        Fit nothing, but compute the eigengenes of the modules stored in this AnnData, the genes' memberships in the new
        data, and whether each module is preserved there. Genes are matched by name. Modules of cells take cells.
        ``depth``, ``within`` and ``covariates`` are by default the reference's columns, where the new data has them.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"modules"``.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``var["modules"]``, which is ``"M1"`` for the largest and missing for genes in none;
    ``var["modules_membership"]``, each gene's correlation with its eigengene; ``var["modules_stability"]``, how often
    it stays in its module in halves of the samples; ``obsm["modules"]``, a frame of the eigengenes; the graph in
    ``varp["modules"]``; and ``uns["modules"]``. For counts of cells, the eigengenes are the cells' scores, which are
    also in ``obs["modules_M1"]`` and so on for scanpy's plots, and ``var["modules_status"]`` says which genes were too
    rare to judge.

    See Also
    --------
    wrapomics.get.hub_genes : Each module's most central genes.
    wrapomics.get.module_stability : Which modules hold in halves of the samples.
    wrapomics.get.module_preservation : Which of a reference's modules hold in this data.
    wrapomics.get.module_traits : Relate the modules to traits.
    wrapomics.write_modules : Export them for Cytoscape and for enrichment tools.

    Notes
    -----
    With covariates, traits are tested given the same covariates, and new samples need them too. A new group is centred
    on its own samples, so a sample that is alone in one has no eigengenes. In new data, memberships need 6 samples or
    50 cells. A cell's score keeps the effects of groups and covariates, so that donors can be compared, and is nearer
    to 0 in shallow cells.

    References
    ----------
    Langfelder, P. and Horvath, S. (2007). Eigengene networks for studying the relationships between co-expression
    modules. BMC Systems Biology 1, 54.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 200)
    >>> wo.tl.modules(adata)
    >>> adata.var["modules"].value_counts().tolist()
    [50, 50, 50, 50]
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    options = ModuleOptions(
        scaling, signed, min_size, resolution, merge_corr, min_membership, k, search, kind == "none"
    )
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    check_free_key(adata, key_added, "modules", copy)
    is_taken = key_added in adata.var.columns or key_added in adata.obsm or key_added in adata.varp
    if is_taken and stored_method(adata, key_added) is None:
        raise ValueError(f"adata already has something called {key_added!r}, which would be lost. Pass key_added.")
    with running(n_jobs, progress):
        if reference is None:
            given = None
            if cells := cells_of(adata, layer, mask_var, choice):
                matrix, options, more = cells[0], replace(options, counts=cells[1]), cells[2]
            else:
                matrix, (tables, more) = read_matrix(adata, layer, mask_var), given_in_obs(adata, covariates, within)
                given = Given.read(tables["covariates"], tables["within"], matrix, scaling)
            fit = fit_modules(matrix, options, given)
            slots = module_slots(adata, fit, key_added, options.params() | source_params(layer, mask_var) | more)
        else:
            defaults = ModuleOptions(scaling=StandardizeOptions()).params()
            own = options.params()
            changed = [name for name, value in own.items() if value != defaults.get(name)]
            key = key_in_reference(reference, (reference_key, key_added, _DEFAULT_KEY), changed, mask_var)
            slots = projected_slots(adata, StoredModules.of(reference, key), layer, key_added, choice)
    return write(adata, copy, **slots)
