"""Power transforms, cellMCD and MacroPCA: their accuracy on the inputs of tests/reference, and their time."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles

import wrapomics as wo

from .harness import Job, duration, interleaved, run_parts, seconds, table


def _reference(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parents[1] / "tests" / "reference" / f"{name}.csv")


def accuracy() -> None:
    """Beside cellWise's answers."""
    rows = []
    for family in ("box-cox", "yeo-johnson"):
        lambdas = wo.power_transform(_reference("power_input"), family=family).lambdas.to_numpy()
        errors = abs(lambdas - _reference("power_lambda")[family.replace("-", "_")])
        rows.append(
            [f"{family}: λ less cellWise's, median and worst", f"{errors.median():.3f}, {errors.max():.3f}", ""]
        )

    def loss(covariance: pd.DataFrame) -> str:
        ratio = covariance.to_numpy() @ np.linalg.inv((-0.9) ** abs(np.subtract.outer(range(10), range(10))))
        return f"{np.trace(ratio) - 10 - np.linalg.slogdet(ratio)[1]:.2f}"

    def angle(loadings: pd.DataFrame) -> str:
        return f"{np.degrees(subspace_angles(loadings, _reference('macropca_true_loadings')).max()):.1f}°"

    ours = wo.cellmcd(_reference("cellmcd_input")).covariance
    rows.append(["cellMCD: Kullback-Leibler loss", loss(ours), loss(_reference("cellmcd_cov"))])
    result = wo.macropca(_reference("macropca_input"), n_comps=4)
    rows.append(["MacroPCA: angle to the truth", angle(result.loadings), angle(_reference("macropca_loadings"))])
    flagged = f"{result.row_flags[:10].sum()} of 10, {result.row_flags[10:].sum()} of 90"
    table("Accuracy", ["", "ours", "cellWise"], [*rows, ["MacroPCA: bad and good rows flagged", flagged, ""]])


def rates() -> None:
    """What is flagged in clean normal tables whose variables have a correlation of 0.5, and cellMCD's variances."""

    def row(n: int, d: int) -> list[object]:
        rng = np.random.default_rng([n, d])
        tables = np.sqrt(0.5) * (
            rng.normal(size=(10_000 // (n * d), n, d)) + rng.normal(size=(10_000 // (n * d), n, 1))
        )
        mcds, pcas = ([method(X) for X in tables] for method in (wo.cellmcd, wo.macropca))
        shares = [[each.flags != 0 for each in results] for results in (mcds, pcas)] + [
            [each.row_flags for each in pcas]
        ]
        variance = np.mean([np.diag(each.covariance) for each in mcds])
        return [n, d, f"{variance:.2f}", *(f"{np.mean(share):.1%}" for share in shares)]

    header = ["n", "d", "cellMCD's variances", "its flags", "MacroPCA's flags", "its rows"]
    table("Clean tables", header, (row(*size) for size in [(20, 4), (50, 10), (200, 5), (1000, 10)]))


def time() -> None:
    """robpy runs once, as it is slow, and it transforms only a tenth of the variables, one at a time."""
    from robpy.covariance import CellMCD
    from robpy.preprocessing import RobustPowerTransformer

    def row(job: str, baseline: str, ours: Job, theirs: float) -> list[str]:
        (taken,) = interleaved(ours)
        return [job, baseline, duration(taken), duration(theirs), f"{taken / theirs:.2g}"]

    skewed = np.random.default_rng(0).lognormal(size=(200, 1000))
    X = wo.datasets.simulate(500, 30, n_modules=3, outliers=0.05, shift=4).X
    glass = wo.datasets.glass().X
    powers = 10 * seconds(lambda: [RobustPowerTransformer().fit(x).transform(x) for x in skewed.T[:100]])
    rows = [
        row("`power_transform`, 200 × 1,000", "robpy", lambda: wo.power_transform(skewed), powers),
        row("`cellmcd`, 500 × 30", "robpy", lambda: wo.cellmcd(X, calibrated=False), seconds(lambda: CellMCD().fit(X))),
        row(
            "`macropca`, glass",
            "`wo.ddc`",
            lambda: wo.macropca(glass, n_comps=4, calibrated=False),
            *interleaved(lambda: wo.ddc(glass, calibrated=False)),
        ),
    ]
    table("Time", ["job", "baseline", "ours", "baseline's", "ratio"], rows)


def run(only: str) -> None:
    """All the parts."""
    run_parts([accuracy, rates, time], only)
