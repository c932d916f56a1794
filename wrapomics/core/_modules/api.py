"""`modules` on matrices."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ..._docs import fill_docstring
from ..._matrix import as_matrix
from ..._runtime.parallel import running
from ..._types import CountsKind, Covariates, MatrixLike, ScaleMethod, SearchMethod, Seed, ZeroPolicy
from ...transforms import TransformLike
from .._counts.census import per_cell
from .._counts.options import CellChoice
from .._scaling.options import FIT_ROWS
from .._scaling.status import STATUS_NAMES
from .finding import sizes_of
from .fitting import fit_modules
from .options import MIN_MEMBERSHIP, ModuleOptions
from .results import Modules
from .stability import stability_table


@fill_docstring
def modules(
    X: MatrixLike,
    *,
    signed: bool = False,
    min_size: int = 30,
    resolution: float = 1.0,
    merge_corr: float = 0.85,
    min_membership: float = MIN_MEMBERSHIP,
    k: int = 30,
    search: SearchMethod = "exact",
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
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
        For counts of cells, significance decides, and this applies only if you pass it.
    {k, search, counts_kind, depth, within}
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    Each variable's module and membership, the eigengenes, and each module's stability. Rows and columns without names
    are numbered.

    Examples
    --------
    >>> wo.modules(wo.datasets.simulate(60, 200).X)
    Modules(4 modules, with 200 of 200 variables)
    """
    options, choice = ModuleOptions.among(locals()), CellChoice.among(locals())
    matrix = as_matrix(X)
    rows, columns = matrix.axis_labels()
    with running(n_jobs, progress):
        if cells := choice.of_matrix(matrix):
            matrix, options = cells[0].matrix, replace(options, counts=cells[1])
        fit = fit_modules(matrix, options)
    return Modules(
        labels=pd.Series(fit.categorical(), columns, name="module"),
        membership=pd.Series(fit.membership, columns, name="membership"),
        eigengenes=pd.DataFrame(fit.eigengenes, rows, fit.names),
        _model=fit.model,
        _preparation=fit.preparation,
        status=None if fit.status is None else pd.Series(STATUS_NAMES[fit.status], columns, name="status"),
        stability=stability_table(fit.stability.of_modules, sizes_of(fit.labels)),
        _within=None if within is None else per_cell("within", within, matrix.labels, len(rows)),
    )
