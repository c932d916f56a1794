"""Draw one pair of variables as its correlation sees them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._correlation.api import corr
from .._correlation.estimating import PairOptions, correlate
from .._correlation.partial import regression_residuals, unit_free_given
from .._correlation.precision import PrecisionFit, distance_cutoff
from .._correlation.sides import Side
from .._counts.census import checked_depths, tally
from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._defaults import DEFAULT_QUANTILE, ScalingDefaults
from .._design.given import Given, given_table, per_sample
from .._frame_arguments import split_columns
from .._matrix import Labels, Matrix, as_matrix
from .._matrix.convert import booleans_as_numbers, check_same_length, shared_rows
from .._pairs.api import in_rows, pairs
from .._runtime.messages import held_warnings, listed
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions, Status, initial_status
from .._scaling.transformed import LONG_TAILED, loaded_values
from .._stats import row_quantiles
from .._store.reading import columns_named, read_matrix
from .._types import CountsKind, Covariates, MatrixLike, ScaleMethod, ZeroPolicy
from ..transforms import Pearson, TransformLike
from . import _canvas as canvas
from ._source import positions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_OPTIONS = ("covariates", "within", "between", "depth", "groupby")
_SAME = 0.005  # correlations that are printed alike
_OTHER_OPTIONS = 0.02  # a table's r that is further from ours was computed otherwise, and not just on masked genes
_LABEL_WIDTH = 50  # characters that fit along an axis
_MOST_GROUPS = 3 * len(canvas.PALETTE)  # each colour has three markers


class _Variable(NamedTuple):
    """A column of a table, whose rows are named. ``depths`` are there if they are single cells."""

    matrix: Matrix
    position: int
    depths: pd.Series | None = None

    def values(self, zero_is_gap: bool = False) -> np.ndarray:
        values = loaded_values(self.matrix, np.array([self.position]))[:, 0]
        return np.where(zero_is_gap & (values == 0), np.nan, values)


def _table(source: Any, layer: str | None) -> Matrix:
    """Read a table, with the names of any AnnData's samples as its index."""
    if not isinstance(source, AnnData):
        return as_matrix(booleans_as_numbers(source))
    matrix = read_matrix(source, layer)
    return matrix.with_labels(replace(matrix.labels, index=source.obs_names))


def _variable(source: Any, matrix: Matrix, layer: str | None, name: Hashable, choice: CellChoice) -> _Variable:
    """Find a variable in a table or its ``obs``. That of single cells comes with their counts."""
    names = matrix.axis_labels()[1]
    if isinstance(source, AnnData) and name not in names and name in source.obs.columns:
        traits = columns_named(source, [str(name)])
        return _variable(traits, _table(traits, None), None, name, replace(choice, kind="none"))
    places = positions_of(names, [name], "x or y")
    if len(places) > 1 or initial_status(matrix.labels, len(names))[places[0]] != Status.ok:
        raise ValueError(f"x and y must each name one numeric variable, and {name!r} does not.")
    if isinstance(source, AnnData):
        cells = (found := cells_of(source, layer, None, choice)) and found[:2]
    else:
        cells = (counts := choice.of_matrix(matrix)) and (counts[0].matrix, counts[1])
    if not cells:
        return _Variable(matrix, int(places[0]))
    counted = cells[0].with_labels(matrix.labels)
    depths = checked_depths(counted, cells[1].depth, tally(counted).totals)
    return _Variable(counted, int(places[0]), pd.Series(depths, matrix.axis_labels()[0]))


def _joined(x: _Variable, y: _Variable) -> tuple[_Variable, _Variable, np.ndarray]:
    """Keep the samples that both tables name, as `wrapomics.pairs` does. Also returns their positions in the first."""
    names, others = x.matrix.labels.index, y.matrix.labels.index
    if names is None or others is None or names.equals(others):
        check_same_length(x.matrix, y.matrix)
        return x, y, np.arange(x.matrix.shape[0])
    both = shared_rows(names, others)
    x, y = (
        _Variable(in_rows(matrix, rows, names[both[0]]), position, None if depths is None else depths.iloc[rows])
        for (matrix, position, depths), rows in zip((x, y), both, strict=True)
    )
    return x, y, both[0]


class _Pair(NamedTuple):
    """The two variables' values, of shape (2, rows), what each was taken for, and r for each group or for None."""

    values: np.ndarray
    kinds: list[str]
    r: dict[Any, float]


def _of_cells(x: _Variable, y: _Variable, options: dict[str, Any]) -> _Pair:
    """Correlate the counts, and give their logs at the typical depth."""
    genes, other = (x, y) if x.depths is not None else (y, x)
    assert genes.depths is not None
    depths, design = genes.depths.to_numpy(), {name: options[name] for name in ("covariates", "within")}
    r = corr(genes.values()[:, None], other.values()[:, None], depth=depths, **design)
    scaling = np.median(depths) / np.where(depths > 0, depths, np.nan)
    values = [each.values() if each.depths is None else np.log2(1 + each.values() * scaling) for each in (x, y)]
    kinds = ["" if each.depths is None else "log2 normalised" for each in (x, y)]
    return _Pair(np.array(values), kinds, {None: float(np.asarray(r)[0, 0])})


def _of_samples(
    both: tuple[_Variable, _Variable], kind: str, scalings: list[StandardizeOptions], options: dict[str, Any]
) -> _Pair:
    """Prepare each variable with the rest of its table, and correlate the two as `wrapomics.pairs` does."""
    design = {name: options[name] for name in ("covariates", "within")}
    given = (
        None
        if options["between"] is not None
        else Given.read(design["covariates"], design["within"], both[0].matrix, scalings[0])
    )
    sides, values, kinds = [], [], []
    for variable, scaling in zip(both, scalings, strict=True):
        prepared = unit_free_given(variable.matrix, kind, scaling, given)
        side = Side.fit(prepared, scaling).columns(np.array([variable.position]))
        sides.append(side if given is None else side.adjusted(given))
        before, after = (each.values(scaling.zeros == "missing") for each in (variable, _Variable(side.matrix, 0)))
        values.append(after)
        is_changed = (abs(before - after) > 0).any()
        kinds.append(("shifted log" if prepared.description == LONG_TAILED else "log2") * bool(is_changed))
    if options["between"] is None:
        return _Pair(np.array(values), kinds, {None: float(correlate(sides[0], sides[1], PairOptions())[0][0, 0])})
    found = pairs(np.array(values).T, between=options["between"], kind="none", fdr=1, **design)
    return _Pair(np.array(values), kinds, {label: found[f"r_{label}"].max() for label in found.attrs["groups"]})


def _without_design(values: np.ndarray, design: pd.DataFrame, is_robust: bool) -> np.ndarray:
    """Return the residuals, with each batch on one spread, about the variables' own medians."""
    given, out = Given.of(design, Labels(), is_robust=is_robust, least_df=0), np.full(values.shape, np.nan)
    own = values.take(given.rows, axis=1)
    medians = row_quantiles(own, 0.5)[:, None]
    residuals = regression_residuals(own - medians, given, is_robust=is_robust)
    out[:, given.rows] = medians + residuals.values / residuals.spreads
    return out


def _options_of(row: Any, data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Complete the options by the columns that a row's table was computed with, if the data has them."""
    columns = data.obs.columns if isinstance(data, AnnData) else getattr(data, "columns", ())
    recorded = getattr(row, "attrs", {}).get("columns", {})
    for option, names in recorded.items():
        if options[option] is None and not all(name in columns for name in names):
            raise ValueError(f"The pair was found with {option} of {listed(names)}. Pass the same {option} here.")
    return options | {option: names for option, names in recorded.items() if options[option] is None}


def _as_in_table(found: dict[Any, float], row: Any) -> dict[Any, float]:
    """Return a table's own correlations, and raise unless they are those that were found here."""
    own = {label: float(row.get("r" if label is None else f"r_{label}", np.nan)) for label in found}
    if not np.allclose(list(own.values()), list(found.values()), rtol=0, atol=_OTHER_OPTIONS):
        raise ValueError(
            f"These values give r = {', '.join(f'{r:.2f}' for r in found.values())}, which the table does not have. "
            "Pass the data and the options that it was made with, such as covariates, between, layer and transform."
        )
    return own


def _ellipse(points: np.ndarray, scaling: StandardizeOptions, r: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the outline of a tolerance ellipse that has the correlation ``r``, and which points lie outside."""
    fit = PrecisionFit.fit(
        as_matrix(points), scaling, None, False, remedy="The points lie on a line, so they have no ellipse."
    )
    root, angle = np.linalg.cholesky([[1, r], [r, 1]] + 1e-9 * np.eye(2)), np.linspace(0, 2 * np.pi, 361)
    distances = np.linalg.norm(np.linalg.solve(root, ((points - fit.centre) / fit.sigma).T), axis=0)
    return fit.centre + fit.sigma * (radius * root @ [np.cos(angle), np.sin(angle)]).T, distances > radius


def _draw(
    ax: Axes,
    points: np.ndarray,
    r: dict[Any, float],
    groups: pd.Series | None,
    robust: StandardizeOptions,
    quantile: float,
) -> None:
    """Draw the points and the legend, with an ellipse for each of the compared groups, or else a classical one too."""
    radius, is_outside = distance_cutoff(2, quantile), np.zeros(len(points), bool)
    kind: str = "wrapped" if robust.transform.name == "wrap" else robust.transform.name
    labels = pd.Categorical([""] * len(points) if groups is None else groups).remove_unused_categories()
    if len(labels.categories) > _MOST_GROUPS:
        raise ValueError(
            f"groupby has {len(labels.categories):,} labels, and at most {_MOST_GROUPS} can be told apart."
        )
    colours = dict(zip(labels.categories, cycle([canvas.GREY] if groups is None else canvas.PALETTE), strict=False))
    legend: dict[str, Any] = {}
    if None in r:
        classical = float(np.corrcoef(points.T)[0, 1])
        outline = _ellipse(points, StandardizeOptions(transform=Pearson()), classical, radius)[0]
        legend[f"classical, r = {classical:.2f}"] = ax.plot(*outline.T, color=canvas.RED, linestyle="--")[0]
        is_plain = abs(corr(*points.T, kind="none", pairwise=False, transform=robust.transform) - r[None]) < _SAME
        kind = kind if is_plain or not robust.wraps else "robust"
    for label, own in r.items():
        rows = np.ones(len(points), bool) if label is None else np.asarray(labels == label)
        outline, is_outside[rows] = _ellipse(points[rows], robust, own, radius)
        colour = colours[label] if label is not None else canvas.BLUE if groups is None else canvas.INK
        name = kind if label is None else canvas.short_label(label)
        legend[f"{name}, r = {own:.2f}"] = ax.plot(*outline.T, color=colour)[0]
    style: dict[str, Any] = {"s": float(np.clip(2500 / len(points), 2, 24)), "rasterized": len(points) > 5000}
    for code in np.unique(labels.codes):
        colour = colours[labels.categories[code]] if code >= 0 else canvas.GREY
        look: dict[str, Any] = style | {"marker": "os^"[max(code, 0) // len(canvas.PALETTE)]}
        ax.scatter(*points[(labels.codes == code) & ~is_outside].T, color=colour, linewidths=0, **look)
        edge = canvas.INK if groups is None else colour
        ax.scatter(
            *points[(labels.codes == code) & is_outside].T, facecolors="none", edgecolors=edge, linewidths=0.9, **look
        )
        if groups is not None and None in r:
            legend[canvas.short_label(labels.categories[code]) if code >= 0 else "no label"] = ax.scatter(
                [], [], color=colour, s=24, marker=look["marker"], linewidths=0
            )
    whose = f"the {kind}" if None in r else "its"
    hollow = ax.scatter([], [], s=24, facecolors="none", edgecolors=canvas.INK, linewidths=0.9)
    legend[f"outside {whose} {100 * quantile:g}% ellipse ({int(is_outside.sum()):,})"] = hollow
    canvas.legend(ax, list(legend.values()), list(legend), ncols=3, columnspacing=1, **canvas.ABOVE)


@canvas.plot_docstring
def scatter(
    data: AnnData | MatrixLike,
    x: Hashable | pd.Series | None = None,
    y: Hashable | None = None,
    *,
    other: AnnData | MatrixLike | None = None,
    covariates: Covariates | None = None,
    within: Covariates | None = None,
    between: Covariates | None = None,
    groupby: Covariates | None = None,
    layer: str | None = None,
    other_layer: str | None = None,
    quantile: float = DEFAULT_QUANTILE,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw two variables, with their correlation and its tolerance ellipse.

    The values are those that :func:`wrapomics.pairs` correlates, such as the logs of counts, or what the covariates
    leave, and the robust r is the one that it gives.

    Parameters
    ----------
    data
        An AnnData, a frame or a matrix.
    x, y
        The variables: names, columns of ``obs``, or positions in a bare matrix. They can be left out if the data has
        just two. Or ``x`` is a row of :func:`wrapomics.pairs`, such as ``found.iloc[0]``. Then the columns that the
        table was computed with are the default for ``covariates``, ``within`` and ``between``.
    other
        A second table of the same samples, which has ``y``.
    {given_covariates, within}
    between
        Each row's label, of two, or the name of such a column. Each group gets its own ellipse and r.
    groupby
        Labels, or the name of such a column, that only colour the points.
    {layer}
    other_layer
        The same for ``other``.
    quantile
        The share of normal points that an ellipse should hold.
    {counts_kind, depth, transform, b, c, scale, zeros, ax, show}

    See Also
    --------
    wrapomics.pairs : The most significant pairs.
    wrapomics.mahalanobis : The distances that define the wrapped ellipse.

    Examples
    --------
    >>> ax = wo.pl.scatter(wo.datasets.stars(), "log.Te", "log.light", show=False)
    >>> adata = wo.datasets.simulate(60, 20)
    >>> adata.obs["batch"] = list("abc") * 20
    >>> found = wo.get.pairs(adata, covariates="batch")
    >>> ax = wo.pl.scatter(adata, found.iloc[0], groupby="batch", show=False)
    """
    options: dict[str, Any] = dict(zip(_ROW_OPTIONS, (covariates, within, between, depth, groupby), strict=True))
    row = x if isinstance(x, pd.Series) else None
    if row is not None:
        if y is not None or not {"a", "b", "r"} <= set(row.index):
            raise ValueError("x must name a variable, or be a row of wrapomics.pairs, which needs no y.")
        options, x, y = _options_of(row, data, options), row["a"], row["b"]
    if isinstance(data, AnnData):
        options = {name: columns_named(data, given) for name, given in options.items()}
        other = data.obsm[other] if isinstance(other, str) and other in data.obsm else other
    elif isinstance(data, pd.DataFrame):
        named = [split_columns(data, options, name).columns for name in _ROW_OPTIONS]
        data = data.loc[:, np.all([data.columns.isin(kept) for kept in named[:-1]], axis=0)]
    first = _table(data, layer)
    if x is None or y is None:
        if first.shape[1] != 2 or other is not None or x is not None or y is not None:
            raise ValueError(f"Name both x and y among the data's {first.shape[1]:,} variables.")
        x, y = first.axis_labels()[1]
    if row is not None and other is None and "unmatched" in row.attrs and y not in getattr(data, "obs", ()):
        raise ValueError(f"{y!r} is from a second table. Pass that as other.")

    robust = StandardizeOptions.checked(transform=transform, b=b, c=c, scale=scale, zeros=zeros)
    choice = CellChoice.checked(kind, options["depth"], options["within"], robust)
    with running(None, False), held_warnings():  # they are about the tables, and were given with the pairs
        a = _variable(data, first, layer, x, choice)
        if other is None:
            second = _variable(data, first, layer, y, choice)
        else:
            own_choice = choice if a.depths is None else replace(choice, kind="none")
            second = _variable(other, _table(other, other_layer), other_layer, y, own_choice)
        names = [each.matrix.axis_labels()[1][each.position] for each in (a, second)]
        is_one_table = other is None and second.matrix.shape == a.matrix.shape
        a, second, rows = _joined(a, second)
        for name, given in options.items():  # from here on, they go by position
            if given is not None:
                is_named = isinstance(given, pd.Series | pd.DataFrame) and len(given) != first.shape[0]
                table = a.matrix if is_named else first
                given = per_sample(name, given, table.labels, table.shape[0])
                options[name] = given if is_named else given.iloc[rows].reset_index(drop=True)
        if are_samples := a.depths is None and second.depths is None:
            of_second = replace(robust, zeros="auto") if zeros == "missing" and not is_one_table else robust
            pair = _of_samples((a, second), choice.kind, [robust, of_second], options)
        elif options["between"] is None:
            pair = _of_cells(a, second, options)
        else:
            raise ValueError("between cannot compare single cells. To colour them by their labels, pass groupby.")
        if np.isnan(list(pair.r.values())).any():
            raise ValueError(f"{x!r} and {y!r} have no correlation: one does not vary, or they share too few rows.")
        r = pair.r if row is None else _as_in_table(pair.r, row)

        labels = options["groupby"] if options["between"] is None else options["between"]
        groups = None if labels is None else labels.iloc[:, 0]
        design = given_table(options["covariates"], options["within"], Labels(), len(rows))
        values = np.full(pair.values.shape, np.nan)
        for label in r:
            at = np.flatnonzero(np.ones(len(rows)) if groups is None or label is None else groups == label)
            values[:, at] = pair.values[:, at]
            if design.shape[1]:
                is_robust = not isinstance(robust.transform, Pearson) and are_samples
                values[:, at] = _without_design(values[:, at], design.iloc[at], is_robust)
        is_drawn = np.isfinite(values).all(axis=0)
        ax = canvas.axes(ax, (6, 5.2))
        as_they_are = replace(robust, zeros="auto") if zeros == "missing" else robust
        _draw(ax, values.T[is_drawn], r, None if groups is None else groups[is_drawn], as_they_are, quantile)
    adjustment = f"given {canvas.short_label(', '.join(design.columns), 40)}" if design.shape[1] else ""
    for axis, name, own_kind in zip((ax.xaxis, ax.yaxis), names, pair.kinds, strict=True):
        parts = list(filter(None, (canvas.short_label(name, 60), own_kind, adjustment)))
        axis.set_label_text((",\n" if sum(map(len, parts)) > _LABEL_WIDTH else ", ").join(parts), **canvas.LITERAL)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
