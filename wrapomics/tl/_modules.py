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
from .._slots.modules import StoredModules, module_slots
from .._slots.reading import check_anndata, read_matrix, stored_method
from .._slots.reference import key_in_reference, new_values
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import ScaleMethod, SearchMethod, Seed, VariableMask, ZeroPolicy
from ..core._modules.api import modules as matrix_modules
from ..core._modules.fitting import fit_modules
from ..core._modules.model import module_names
from ..core._modules.options import ModuleOptions
from ..core._new_data.matching import match_names
from ..core._scaling.options import FIT_ROWS, StandardizeOptions
from ..transforms import TransformLike

_DEFAULT_KEY = "modules"


def _projected_slots(adata: AnnData, stored: StoredModules, layer: str | None, key: str) -> dict[str, Any]:
    """Return the slots of new samples: their eigengenes, and the reference's modules for the genes that they have."""
    model, genes = stored.model()
    layer, shift, notes = new_values(adata, stored, layer)
    matrix = read_matrix(adata, layer)
    model = replace(model, loc=model.loc + shift, centre=model.centre + shift)
    eigengenes, more_notes = model.project(matrix, genes)
    warn_once(notes + more_notes)
    names = module_names(model.count)
    labels = np.append(model.module, -1)[match_names(genes, adata.var_names)]
    membership = np.append(stored.var("membership"), np.nan)[match_names(stored.adata.var_names, adata.var_names)]
    params = stored.params | {"reference": True, "layer": layer}
    return {
        "var": {key: pd.Categorical.from_codes(labels, names), f"{key}_membership": membership},
        "obsm": {key: pd.DataFrame(eigengenes.astype(matrix.dtype), adata.obs_names, names)},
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
    min_membership: float = 0.3,
    k: int = 30,
    search: SearchMethod = "exact",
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

    Run it on logs, after correcting any batches. It forms no matrix of all pairs, and has no power to choose. Genes
    that belong nowhere stay out, and if there is no module beyond chance, a warning says so.

    Parameters
    ----------
    {adata}
    {signed, min_size, resolution, merge_corr, min_membership}
    {k, search, transform, b, c, scale, zeros, fit_rows, rng, layer, mask_var}
    key_added
        The name and the prefix of all that is written.
    reference
        Fit nothing, and compute the eigengenes of the modules stored in this AnnData. Genes are matched by name.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"modules"``.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``var["modules"]``, which is ``"M1"`` for the largest and missing for genes in none;
    ``var["modules_membership"]``, each gene's correlation with its eigengene; ``obsm["modules"]``, a frame of the
    eigengenes; the graph in ``varp["modules"]``; and ``uns["modules"]``.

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
            fit = fit_modules(read_matrix(adata, layer, mask_var), options)
            slots = module_slots(adata, fit, key_added, options.params() | source_params(layer, mask_var))
        else:
            defaults = ModuleOptions(scaling=StandardizeOptions()).params()
            changed = [name for name, value in options.params().items() if value != defaults.get(name)]
            key = key_in_reference(reference, (reference_key, key_added, _DEFAULT_KEY), changed, mask_var)
            slots = _projected_slots(adata, StoredModules.of(reference, key), layer, key_added)
    return write(adata, copy, **slots)
