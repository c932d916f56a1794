"""Table 2, and the curves of influence and maximum bias."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import wrapomics as wo

from ..harness import table

# In the order of `wo.theory.table`. A dash is infinity.
_PRINTED = """
    0.0 100.0 - - 1.000 | 50.0 40.5 1.57 - 0.798 | 20.6 91.2 3.14 - 0.977 | 12.4 100.0 - - 1.000 |
    16.3 95.0 3.34 - 0.987 | 20.7 88.9 2.57 - 0.971 | 28.3 86.6 2.73 - 0.965 | 23.5 95.0 3.34 - 0.987 |
    29.2 88.9 2.57 - 0.971 | 25.1 89.0 3.16 4.0 0.971 | 28.1 84.4 2.79 4.0 0.958
"""
_FORMATS = ((100, ".1f"), (100, ".1f"), (1, ".2f"), (1, ".1f"), (1, ".3f"))


def _cell(value: float, printed: str, factor: int, style: str) -> str:
    ours = "-" if np.isinf(value) else format(factor * value, style)
    return ours.replace("-", "∞") if ours == printed else f"**{factor * value:.4g}** (paper: {printed})"


def run(folder: Path) -> None:
    """Where a figure rounds otherwise than the paper's, both are shown."""
    import matplotlib.pyplot as plt

    rows = (
        [name, *(_cell(value, text, *spec) for value, text, spec in zip(row, printed.split(), _FORMATS, strict=True))]
        for (name, row), printed in zip(wo.theory.table().iterrows(), _PRINTED.split("|"), strict=True)
    )
    header = [
        "transform",
        "breakdown, %",
        "efficiency, %",
        "gross-error sensitivity",
        "rejection point",
        "cor(X, g(X))",
    ]
    table("Table 2", header, rows)
    wo.pl.transforms(show=False)[0].figure.savefig(folder / "influence.png", dpi=90)

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    eps = np.linspace(0, 0.3, 61)
    for ax, rho in zip(axes, (0, 0.5), strict=True):
        for at, name in enumerate(("wrap", "huber", "sigmoid", "quadrant", "spearman", "normal_scores")):
            bias = wo.theory.max_bias(eps, rho=rho, transform=name)
            ax.plot(eps, bias.up, f"C{at}", label=name)
            ax.plot(eps, bias.down, f"C{at}")
        ax.set(title=f"ρ = {rho}", xlabel="share of outliers")
    axes[0].set_ylabel("maximum bias, up and down")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(folder / "maxbias.png", dpi=90)
