"""Plots of robust correlations, and of the transforms behind them."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._correlation import api as _corr
from .._counts.census import tally
from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._design.given import given_in_obs
from .._matrix import Matrix, as_matrix
from .._runtime.checks import whole_number
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions, Status, identity_standardizer, initial_status
from .._scaling.transformed import moments
from .._store.reading import column, read_matrix
from .._types import LabelledValues, MatrixLike, PassedOn, VariableNames
from ..theory._influence import constants
from ..transforms import _BY_NAME, Pearson, Transform, TransformLike, _resolve
from . import _canvas as canvas
from ._canvas import clustered_order, correlation_map
from ._source import positions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray


def _read(data: LabelledValues, layer: str | None) -> tuple[Matrix, pd.Index]:
    matrix = read_matrix(data, layer) if isinstance(data, AnnData) else as_matrix(data)
    return matrix, pd.RangeIndex(matrix.shape[1]) if matrix.labels.columns is None else matrix.labels.columns


def _block(matrix: Matrix, places: np.ndarray) -> np.ndarray:
    ascending, order = np.unique(places, return_inverse=True)
    return matrix.columns(ascending).dense()[:, order]


def _is_correlation_matrix(data: LabelledValues) -> bool:
    if not isinstance(data, np.ndarray | pd.DataFrame) or data.ndim != 2 or data.shape[0] != data.shape[1]:
        return False
    r = as_matrix(data).dense()
    return bool(np.allclose(r, r.T, atol=1e-6, equal_nan=True) and np.allclose(np.nan_to_num(np.diag(r), nan=1), 1))


def _of_cells(
    data: LabelledValues, matrix: Matrix, layer: str | None, options: dict[str, Any]
) -> tuple[Matrix, dict[str, Any]]:
    """Return the counts of single cells, with options that have their depths over all genes, or else the same."""
    names = options.keys() & inspect.signature(StandardizeOptions.checked).parameters
    scaling = StandardizeOptions.checked(**{name: options[name] for name in names})
    choice = CellChoice.checked(options.get("kind", "auto"), options.get("depth"), None, scaling)
    if isinstance(data, AnnData):
        options = options | given_in_obs(data, options.get("covariates"), options.get("within"))[0]
    if choice.overruling:
        return matrix, options
    with running(None, options.get("progress")):
        if isinstance(data, AnnData):
            found = cells_of(data, layer, None, choice)
            counts, own = found[:2] if found else (matrix, None)
        else:
            cells = choice.of_matrix(matrix)
            counts, own = (cells[0].matrix, cells[1]) if cells else (matrix, None)
    if own is None:
        return matrix, options
    depth = tally(counts, np.ones(counts.shape[0], bool)).totals if own.depth is None else own.depth
    return counts, {**options, "kind": "counts", "depth": depth}


def _most_variable(matrix: Matrix, count: int) -> np.ndarray:
    numeric = np.flatnonzero(initial_status(matrix.labels, matrix.shape[1]) == Status.ok)
    if len(numeric) <= count:
        return numeric
    spread = moments(
        matrix,
        identity_standardizer(matrix, StandardizeOptions(transform=Pearson())).elementwise_map(keep_missing=True),
    ).rms
    return np.sort(numeric[np.argsort(-spread[numeric], kind="stable")[:count]])


@canvas.plot_docstring
def corr(
    data: AnnData | MatrixLike,
    traits: MatrixLike | str | list[str] | None = None,
    *,
    var_names: VariableNames | None = None,
    n_vars: int = 50,
    layer: str | None = None,
    cluster: bool = True,
    pvalues: bool | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    **options: PassedOn,
) -> Axes | None:
    """Draw robust correlations as a heat map.

    Parameters
    ----------
    data
        An AnnData, a frame or a matrix. A correlation matrix is drawn as it is.
    traits
        Draw the variables against these instead: a frame, a series, or names of ``obs`` columns.
    var_names
        The variables to show.
    n_vars
        Without ``var_names``, show at most this many, those with the largest variance.
    {layer}
    cluster
        Put similar variables side by side.
    pvalues
        Write each p-value under its correlation, where there is room. The default is to do so with ``traits``.
    {ax, show}
    **options
        Passed to :func:`wrapomics.corr`.

    See Also
    --------
    wrapomics.corr : The correlations as numbers.

    Examples
    --------
    >>> ax = wo.pl.corr(wo.datasets.simulate(n_vars=30, n_modules=3), show=False)
    """
    matrix, names = _read(data, layer)
    given = traits is None and _is_correlation_matrix(data)
    whole, options = (matrix, options) if given else _of_cells(data, matrix, layer, options)
    if var_names is not None:
        places = positions_of(names, var_names, "var_names")
    else:
        places = np.arange(len(names)) if given else _most_variable(matrix, whole_number("n_vars", n_vars, 1))
    if isinstance(data, AnnData) and isinstance(traits, str | list) and all(isinstance(each, str) for each in traits):
        traits = pd.concat([column(data, "obs", name) for name in np.atleast_1d(traits).tolist()], axis=1)
    block = _block(whole, places)
    p = None
    if given and pvalues:
        raise ValueError("A correlation matrix has no p-values. Pass the data instead.")
    if given:
        table = pd.DataFrame(block[places], names[places], names[places])
    else:
        index = data.obs_names if isinstance(data, AnnData) else matrix.labels.index
        frame = pd.DataFrame(
            block,
            getattr(traits, "index", None) if index is None and not isinstance(traits, list) else index,
            names[places],
        )
        result: Any = _corr.corr(frame, traits, pvalues=traits is not None if pvalues is None else pvalues, **options)
        table, p = map(pd.DataFrame, result) if isinstance(result, tuple) else (pd.DataFrame(result), None)
    rows, columns = map(np.arange, table.shape)
    if cluster and traits is None:
        rows = columns = clustered_order(table.to_numpy())
    elif cluster:
        rows = np.argsort(-table.iloc[:, 0].to_numpy())
    ax = correlation_map(table.iloc[rows, columns], ax, None if p is None else p.iloc[rows, columns].to_numpy())
    return canvas.finish(ax, show)


@canvas.plot_docstring
def transforms(
    transforms: TransformLike | Iterable[TransformLike] | None = None,
    *,
    ax: Axes | AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw transforms, and beside them their influence functions.

    A point (x, y) moves the correlation of independent variables by the product of the influences
    of x and of y.

    Parameters
    ----------
    transforms
        Names, or objects from :mod:`wrapomics.transforms`; by default all.
    ax
        Two axes to draw on. Given one, only the transforms are drawn.
    {show}

    See Also
    --------
    wrapomics.theory.table : The same transforms in numbers.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> left, right = wo.pl.transforms(["wrap", "huber", "spearman"], show=False)
    """
    given = _BY_NAME if transforms is None else [transforms] if isinstance(transforms, str | Transform) else transforms
    chosen = [_resolve(each) for each in given]
    panels = canvas.panels(ax, 2, (10, 4.4))
    z_max = max([5.0, *(1.2 * corner for each in chosen for corner in each._corners)])
    z = np.linspace(-z_max, z_max, 1000)
    for transform, colour, style in zip(
        chosen, cycle(canvas.PALETTE), cycle(["-", "-", "-.", "-", "-", "--", "--", ":"]), strict=False
    ):
        for panel, multiplier in zip(panels, (1, 1 / constants(transform)[1]), strict=False):
            panel.plot(
                z,
                multiplier * transform.psi(z),
                style,
                color=colour,
                linewidth=2.4 if transform.name == "wrap" else 1.4,
                label=transform._label,
            )
    for panel, label in zip(panels, ("ψ(z)", "influence, ψ(z) / E[ψ′]"), strict=False):
        panel.set(
            xlabel="z, in robust deviations from the centre",
            ylabel=label,
            xlim=(-z_max, z_max),
            ylim=(-0.6 * z_max, 0.6 * z_max),
        )
        panel.axhline(0, color="#dddddd", linewidth=0.8, zorder=0)
        canvas.remove_grid_and_spines(panel)
    handles, labels = panels[0].get_legend_handles_labels()
    canvas.legend(panels[0], handles, labels, loc="lower right", fontsize=7, handlelength=1.6, borderaxespad=0)
    return canvas.finish(panels, show)
