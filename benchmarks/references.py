"""Does a stored fit serve new samples, without a leak, and do modules hold in another cohort?"""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import wrapomics as wo

from . import planting
from .harness import installed, interleaved, run_parts, table


def _study(name: str) -> AnnData:
    sheet = planting.sheet(name)
    values = planting.cohort(name).T.astype(float)
    return AnnData(values, obs=sheet.set_axis(sheet.index.astype(str)).loc[values.index])


def _corrected(adata: AnnData, **options: object) -> np.ndarray:
    return wo.pp.correct_batches(adata, copy=True, **options).layers["corrected"]


def held_out() -> None:
    """Correct every fourth sample by the fit of the rest, and compare with the fit of all."""

    def row(name: str, start: str, **options: str) -> list[object]:
        adata = _study(name)
        if start == "aligned":
            wo.pp.prepare(adata)
        else:
            adata.X = np.log2(np.where(adata.X > 0, adata.X, np.nan))
        is_new = np.arange(adata.n_obs) % 4 == 0
        joint = _corrected(adata, batch_key="batch", **options)[is_new]
        cohort, new = wo.pp.correct_batches(adata[~is_new].copy(), "batch", copy=True, **options), adata[is_new].copy()
        together = _corrected(new, reference=cohort)
        alone = np.vstack([_corrected(new[[at]].copy(), reference=cohort) for at in range(new.n_obs)])
        before, after = (np.nanmedian(abs(values - joint)) for values in (new.X, together))
        figures = f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}", f"{np.nanmax(abs(alone - together)):.0e}"
        return [name, start, ", ".join(options) or "none", *figures]

    rows = (
        row(name, start, **options)
        for name, group in (("mtbls79", "class"), ("man_qc", "type"))
        for start in ("logs", "aligned")
        for options in ({}, {"condition": group}, {"condition": group, "order": "order"})
    )
    header = ["study", "values", "options", "before", "after", "ratio", "one at a time, largest difference"]
    table("Median distance from the joint fit, in log2", header, rows)


def _batches(sizes: tuple[int, ...], d: int, seed: int, shift: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Simulate normal noise with ComBat's shifts and scales."""
    rng = np.random.default_rng(seed)
    batch = np.repeat(np.arange(len(sizes)), sizes)
    scales, shifts = np.exp(rng.normal(0, 0.2, (len(sizes), d))), rng.normal(0, shift, (len(sizes), d))
    return 8 + rng.standard_normal((len(batch), d)) * scales[batch] + shifts[batch], batch


def reference_batch() -> None:
    """Compare the changes with those of inmoose's ComBat, on clean data."""
    if not installed("inmoose"):
        print("Install inmoose to compare reference_batch with its ComBat.")
        return
    from inmoose.pycombat import pycombat_norm

    def row(sizes: tuple[int, ...]) -> list[object]:
        X, batch = _batches(sizes, 2000, 0)
        ours = _corrected(AnnData(X, obs={"batch": batch}), batch_key="batch", reference_batch=0)
        theirs = np.asarray(pycombat_norm(X.T, batch, ref_batch=0)).T
        changes = [(each - X)[batch > 0].ravel() for each in (ours, theirs)]
        difference = np.sqrt(np.mean((changes[0] - changes[1]) ** 2))
        return [sizes, f"{np.corrcoef(*changes)[0, 1]:.3f}", f"{difference:.2f}", f"{abs(ours - X)[batch == 0].max()}"]

    header = ["batches", "correlation of the changes", "their difference, in noise", "change of the reference"]
    table("reference_batch", header, map(row, ((8, 8), (20, 20, 20), (100, 40, 60))))


def leak() -> None:
    """Cross-validate a classifier on noise with batch effects. Cases are 80% of one batch and 20% of the other."""

    def accuracies(n: int, d: int, seed: int) -> list[float]:
        X, batch = _batches((n // 2, n // 2), d, seed)
        y = np.where(np.arange(n) % 5 == 0, 1 - batch, batch)
        frame, folds = (
            pd.DataFrame(X).add_prefix("g").assign(batch=batch),
            StratifiedKFold(5, shuffle=True, random_state=seed),
        )
        protected = _corrected(AnnData(X, obs={"batch": batch, "y": y > 0}), batch_key="batch", condition="y")
        pipeline = make_pipeline(wo.estimators.BatchCorrector("batch"), StandardScaler(), LogisticRegression())
        cases = (LogisticRegression(), X - 8), (LogisticRegression(), protected - 8), (pipeline, frame)
        return [cross_val_score(model, values, y, cv=folds).mean() for model, values in cases]

    def row(n: int, d: int) -> list[object]:
        return [f"{n} × {d:,}", *(f"{each:.2f}" for each in np.mean([accuracies(n, d, s) for s in range(10)], axis=0))]

    header = ["shape", "uncorrected", "corrected first, with the labels kept", "`BatchCorrector`"]
    table(
        "Accuracy, where chance is 0.5",
        header,
        (row(n, d) for n, d in ((40, 1000), (100, 200), (100, 2000), (200, 5000))),
    )


def repeats() -> None:
    """Fit three samples in four. Judge those again, each with one well-measured gene at a fiftieth."""

    def row(name: str) -> list[object]:
        X = _study(name).X
        cohort = X[np.arange(len(X)) % 4 > 0]
        fit, again = wo.outliers(cohort), cohort.copy()
        gene = np.argsort(-np.nan_to_num(cohort).min(axis=0))[50]
        again[:, gene] //= 50
        own, anew = fit.flags != 0, fit.apply(again).flags != 0
        others = (f"{np.delete(each, gene, axis=1).sum(axis=1).mean():.1f}" for each in (own, anew))
        return [name, len(cohort), f"{anew[:, gene].mean():.0%}", *others]

    header = ["cohort", "samples", "the gene is flagged", "other flags per sample, in the fit", "judged again"]
    table("Repeats of the cohort's samples", header, map(row, ("pickrell", "yeast", "tb", "mtbls79", "lens_tmt")))


def _halves(name: str) -> tuple[AnnData, AnnData]:
    """Split a prepared cohort at random."""
    adata = wo.pp.prepare(wo.datasets.bladder() if name == "bladder" else _study(name), copy=True)
    order = np.random.default_rng(0).permutation(adata.n_obs)
    first, second = (adata[np.sort(half)].copy() for half in np.array_split(order, 2))
    return first, second


def preservation() -> None:
    """Find modules in one half of a cohort, and test them in the other, also with its genes' names shuffled."""

    def row(name: str) -> list[object]:
        first, second = _halves(name)
        wo.tl.modules(first)
        is_stable = wo.get.module_stability(first)["stable"]
        is_preserved = wo.get.module_preservation(wo.tl.modules(second, reference=first, copy=True))["preserved"]
        by_chance = []
        for seed in range(10):
            shuffled = AnnData(
                second.X, var=pd.DataFrame(index=np.random.default_rng(seed).permutation(second.var_names))
            )
            wo.tl.modules(shuffled, reference=first)
            by_chance += list(wo.get.module_preservation(shuffled)["preserved"])
        own = wo.tl.modules(second, copy=True).var["modules"].cat.codes
        shared = pd.crosstab(first.var["modules"], own)
        jaccard = shared / (np.add.outer(shared.sum(axis=1).to_numpy(), shared.sum().to_numpy()) - shared)
        best = jaccard.drop(columns=-1, errors="ignore").max(axis=1).to_numpy()
        ours, fit = interleaved(lambda: wo.tl.modules(second, reference=first), lambda: wo.tl.modules(first), repeats=3)
        counts = (f"{is_preserved[chosen].sum()} of {chosen.sum()}" for chosen in (is_stable, ~is_stable))
        overlaps = " / ".join(f"{best[each].mean():.2f}" if each.any() else "none" for each in (is_stable, ~is_stable))
        return [name, first.n_obs, *counts, overlaps, f"{sum(by_chance)} of {len(by_chance)}", f"{ours / fit:.2f}"]

    header = ["cohort", "samples in a half", "stable, preserved", "unstable, preserved"]
    header += ["best overlap there, stable / unstable", "shuffled, preserved", "time, over the fit's"]
    names = ("liver", "pickrell", "yeast", "tb", "mtbls79", "man_qc", "digester", "oral", "bladder")
    table("Modules of one half, in the other", header, map(row, names))


def run(only: str) -> None:
    """All the parts."""
    run_parts([held_out, reference_batch, leak, repeats, preservation], only)
