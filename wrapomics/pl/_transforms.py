"""`pl.transforms`."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from .._docs import fill_docstring
from ..theory._integrals import constants
from ..transforms import _BY_NAME, Transform, TransformLike, _resolve
from . import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray


@fill_docstring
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

    Returns
    -------
    The axes, unless the figure is shown.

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
    canvas.legend(
        panels[0],
        *panels[0].get_legend_handles_labels(),
        loc="lower right",
        fontsize=7,
        handlelength=1.6,
        borderaxespad=0,
    )
    return canvas.finish(panels, show)
