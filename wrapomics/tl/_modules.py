"""`tl.modules`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring_like
from .._runtime.messages import warn_once
from .._runtime.parallel import running
from .._slots.counts import with_obs_columns
from .._slots.modules import StoredModules, module_slots, score_columns
from .._slots.reading import check_anndata, columns_named, read_matrix, stored_method
from .._slots.reference import key_in_reference, new_values
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import CountsKind, Covariates, ScaleMethod, SearchMethod, Seed, VariableMask, ZeroPolicy
from ..core._counts.options import CountOptions
from ..core._modules.api import modules as matrix_modules
from ..core._modules.count_model import CountModuleModel
from ..core._modules.fitting import fit_modules
from ..core._modules.model import module_names
from ..core._modules.options import MIN_MEMBERSHIP, ModuleOptions
from ..core._new_data.matching import match_names
from ..core._scaling.options import FIT_ROWS, StandardizeOptions
from ..transforms import TransformLike

_DEFAULT_KEY = "modules"


def _projected_slots(
    adata: AnnData, stored: StoredModules, layer: str | None, key: str, counts: CountOptions | None
) -> dict[str, Any]:
    """Return the slots of new samples: their eigengenes, and the reference's modules for the genes that they have."""
    model, genes = stored.model()
    params = stored.params | {"reference": True}
    if isinstance(model, CountModuleModel):
        layer = stored.params.get("layer") if layer is None and stored.params.get("layer") in adata.layers else layer
        matrix = read_matrix(adata, layer)
        depth = None if counts is None else counts.depth
        if depth is None and (fitted := stored.obs_names("depth")) and fitted[0] in adata.obs.columns:
            depth = fitted[0]
        eigengenes, notes = model.project(matrix, genes, columns_named(adata, depth), stored.adata.n_vars)
        params["depth"] = np.array([depth], object) if isinstance(depth, str) else None
    elif counts is None:
        layer, shift, notes = new_values(adata, stored, layer)
        matrix = read_matrix(adata, layer)
        model = replace(model, loc=model.loc + shift, centre=model.centre + shift)
        eigengenes, more_notes = model.project(matrix, genes)
        notes += more_notes
    else:
        raise ValueError("The reference's modules were not found with kind='counts', so leave that out here too.")
    warn_once(notes)
    names = module_names(model.count)
    labels = np.append(model.module, -1)[match_names(genes, adata.var_names)]
    membership = np.append(stored.var("membership"), np.nan)[match_names(stored.adata.var_names, adata.var_names)]
    params["layer"] = layer
    table = pd.DataFrame(eigengenes.astype(matrix.dtype), adata.obs_names, names)
    return {
        "var": {key: pd.Categorical.from_codes(labels, names), f"{key}_membership": membership},
        "obs": score_columns(table, key) if stored.of_counts else {},
        "obsm": {key: table},
        "varp": {key: None},
        "uns": {key: record(params, n_modules=model.count, model=dict(stored.entry["model"]) | dict(model.to_state()))},
    }


@fill_docstring_like(matrix_modules)
def modules(
    adata: AnnData,
    *,
    signed: bool = False,
    min_size: int = 30,
    resolution: float = 1.0,
    merge_corr: float = 0.85,
    min_membership: float = MIN_MEMBERSHIP,
    k: int = 30,
    search: SearchMethod = "exact",
    kind: CountsKind | None = None,
    depth: Covariates | None = None,
    within: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "mcd",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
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

    Run it on logs, after correcting any batches, or with ``kind="counts"`` on the raw counts of single cells. It forms
    no matrix of all pairs, and has no power to choose. Genes that belong nowhere stay out, and if there is no module
    beyond chance, a warning says so.

    Parameters
    ----------
    {adata}
    {signed, min_size, resolution, merge_corr, min_membership}
    {k, search, counts_kind, depth, within}
    {transform, b, c, scale, zeros, fit_rows, rng, layer, mask_var}
    key_added
        The name and the prefix of all that is written.
    reference
        Fit nothing, and compute the eigengenes of the modules stored in this AnnData. Genes are matched by name.
        Modules of counts take raw counts. Their ``depth`` is by default the reference's column, or else the sum.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"modules"``.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``var["modules"]``, which is ``"M1"`` for the largest and missing for genes in none;
    ``var["modules_membership"]``, each gene's correlation with its eigengene; ``obsm["modules"]``, a frame of the
    eigengenes; the graph in ``varp["modules"]``; and ``uns["modules"]``. With ``kind``, the eigengenes are the cells'
    scores, which are also in ``obs["modules_M1"]`` and so on for scanpy's plots, and ``var["modules_status"]`` says
    which genes were too rare to judge.

    See Also
    --------
    wrapomics.get.hub_genes : Each module's most central genes.
    wrapomics.get.module_traits : Relate the modules to traits.
    wrapomics.write_modules : Export them for Cytoscape and for enrichment tools.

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
    options = ModuleOptions.among(locals())
    check_anndata(adata)
    check_free_key(adata, key_added, "modules")
    check_copyable(adata, copy)
    is_taken = key_added in adata.var.columns or key_added in adata.obsm or key_added in adata.varp
    if is_taken and stored_method(adata, key_added) is None:
        raise ValueError(f"adata already has something called {key_added!r}, which would be lost. Pass key_added.")
    with running(n_jobs, progress):
        if reference is None:
            params = options.params() | source_params(layer, mask_var)
            if options.counts is not None:
                counts, named = with_obs_columns(adata, options.counts)
                options, params = replace(options, counts=counts), params | named
            slots = module_slots(adata, fit_modules(read_matrix(adata, layer, mask_var), options), key_added, params)
        else:
            defaults = ModuleOptions(scaling=StandardizeOptions()).params()
            own = replace(options, counts=None).params()
            changed = [name for name, value in own.items() if value != defaults.get(name)]
            changed += [] if within is None else ["within"]
            key = key_in_reference(reference, (reference_key, key_added, _DEFAULT_KEY), changed, mask_var)
            slots = _projected_slots(adata, StoredModules.of(reference, key), layer, key_added, options.counts)
    return write(adata, copy, **slots)
