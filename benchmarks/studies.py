"""Are bad samples found, does the batch test hold its level in a paired study, and does correction work?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import wrapomics as wo

from . import planting
from .harness import duration, interleaved, run_parts, table


def _study(name: str) -> AnnData:
    return AnnData(planting.cohort(name).T.astype(float), obs=planting.sheet(name))


def _problems(adata: AnnData, groupby: str | None) -> pd.DataFrame:
    wo.tl.sample_qc(adata, groupby)
    return wo.get.sample_problems(adata)


def _accepted(name: str) -> AnnData:
    """Return a study without the samples that its authors rejected."""
    adata = _study(name)
    return adata[~adata.obs["excluded"]].copy() if "excluded" in adata.obs else adata


def rejected_samples() -> None:
    """How many of the samples that the authors rejected are found, and how many others."""

    def row(name: str, groupby: str) -> list[object]:
        adata = _study(name)
        rejected = adata.obs.pop("excluded")  # the check reads every column, and must not see the answer
        problems = _problems(adata, groupby)
        is_rejected = rejected[problems["sample"]].to_numpy()
        others = problems[~is_rejected].drop_duplicates("sample")["severity"]
        found = f"{problems['sample'][is_rejected].nunique()} of {rejected.sum()}"
        return [name, found, (others == "clear").sum(), (others == "borderline").sum()]

    header = ["study", "rejected and found", "others, clear", "others, borderline"]
    table("Samples that the authors rejected", header, [row("yeast", "strain"), row("tb", "treatment")])


def _copy_is_found(adata: AnnData, key: str | None, rng: np.random.Generator) -> bool:
    rows = rng.choice(adata.n_obs, 2, replace=False)
    adata.X[rows[1]] = adata.X[rows[0]]
    problems = _problems(adata, key)
    return set(problems.loc[problems["problem"] == "duplicate", "sample"]) == set(adata.obs_names[rows])


def logs_and_intensities() -> None:
    """A copy among log ratios, and the known poor samples of two MaxQuant files."""
    liver = _study("liver")
    found = np.mean([_copy_is_found(liver.copy(), None, np.random.default_rng(seed)) for seed in range(20)])
    rows = [["liver", "a copy, over 20 draws", f"{found:.0%}"]]
    for study, sample in (("proDA", "S2R.03"), ("VolcanoPlotR", "R159E_3")):
        problems = _problems(wo.read(planting.data_file(f"files/{study}_proteinGroups.txt"), verbose=False), None)
        own = problems[problems["sample"] == sample]
        rows.append([study, sample, "; ".join(own["problem"] + ", " + own["severity"]) or "nothing"])
    table("Logs and intensities", ["study", "sample", "found"], rows)


def planted_faults() -> None:
    """The share of 20 draws in which a fault is found exactly, with no other sample accused of it."""

    def pair(adata: AnnData, key: str, rng: np.random.Generator) -> list[int]:
        return rng.permutation([rng.choice(rows) for rows in adata.obs.groupby(key).indices.values()]).tolist()

    def accused(adata: AnnData, key: str, problem: str) -> pd.DataFrame:
        problems = _problems(adata, key)
        return problems[problems["problem"] == problem]

    def swap(adata: AnnData, key: str, rng: np.random.Generator) -> bool:
        rows = pair(adata, key, rng)
        adata.obs.loc[adata.obs_names[rows], key] = adata.obs[key].to_numpy()[rows[::-1]]
        return set(accused(adata, key, "mislabelled")["sample"]) == set(adata.obs_names[rows])

    def small_swap(adata: AnnData, key: str, rng: np.random.Generator) -> bool:
        rows = np.concatenate([rng.choice(rows, 4, replace=False) for rows in adata.obs.groupby(key).indices.values()])
        return swap(adata[rows].copy(), key, rng)

    def mixture(adata: AnnData, key: str, rng: np.random.Generator) -> bool:
        host, guest = pair(adata, key, rng)
        K = adata.X
        K[host] = rng.binomial(K[host].astype(int), 0.7) + rng.poisson(0.3 * K[guest] * K[host].sum() / K[guest].sum())
        found = accused(adata, key, "mixture")
        shares = found["evidence"].str.extract(r"(\d+)%")[0].astype(int)
        return found["sample"].tolist() == [adata.obs_names[host]] and abs(shares.iloc[0] - 30) <= 10

    def resequenced(adata: AnnData, key: str, rng: np.random.Generator) -> bool:
        rows = rng.choice(adata.n_obs, 2, replace=False)
        half = rng.binomial(adata.X[rows[0]].astype(int), 0.5)
        adata.X[rows] = half, adata.X[rows[0]] - half
        return set(accused(adata, key, "duplicate")["sample"]) == set(adata.obs_names[rows])

    def random_labels(adata: AnnData, key: str, rng: np.random.Generator) -> bool:
        adata.obs[key] = rng.permutation(adata.obs[key].to_numpy())
        wo.tl.sample_qc(adata, key)
        return bool(adata.uns["qc"]["labels"][key] == "cannot tell")

    studies = {"yeast": "strain", "tb": "treatment", "pickrell": "sex"}
    data = {name: _accepted(name) for name in studies}
    faults = {"two labels swapped": swap, "the same, 4 against 4": small_swap, "a mixture of 30%": mixture}
    faults |= {
        "a library split in two": resequenced,
        "an exact copy": _copy_is_found,
        "random labels: cannot tell": random_labels,
    }

    def share(fault: Callable[..., bool], name: str) -> str:
        found = [fault(data[name].copy(), studies[name], np.random.default_rng(seed)) for seed in range(20)]
        return f"{np.mean(found):.0%}"

    rows = ([title, *(share(fault, name) for name in studies)] for title, fault in faults.items())
    table("Planted faults", ["fault", *(f"{name}, {key}" for name, key in studies.items())], rows)


def clean_studies() -> None:
    """How many of 20 simulated studies of two groups have a clear finding."""

    def has_finding(n: int, seed: int) -> bool:
        adata = AnnData(planting.negative_binomial(n, 2000, seed).astype(float))
        adata.X[::2, :100] *= 4
        adata.obs["group"] = np.arange(n) % 2
        return bool((_problems(adata, "group")["severity"] == "clear").any())

    sizes = (6, 8, 20, 50, 200)
    table(
        "Clean studies with a clear finding, of 20",
        map(str, sizes),
        [[sum(has_finding(n, seed) for seed in range(20)) for n in sizes]],
    )


def paired_level() -> None:
    """How often random batches of tb's donors come out significant."""
    adata = _study("tb")
    wo.pp.prepare(adata)
    adata = adata[:, ::5].copy()
    wo.tl.fastddc(adata, search="exact")
    donors = pd.factorize(adata.obs["individual"])[0]

    def rejects(seed: int, subject_key: str | None) -> bool:
        adata.obs["batch"] = (np.random.default_rng(seed).permutation(donors.max() + 1) % 3)[donors]
        wo.tl.batch_effects(adata, "batch", "treatment", subject_key=subject_key, n_permutations=399, rng=seed)
        return bool(adata.uns["batch_effects"]["pvalue"] <= 0.05)

    rows = ([repr(key), f"{np.mean([rejects(seed, key) for seed in range(400)]):.1%}"] for key in ("", None))
    table("Random batches by donor, 400 draws", ["subject_key", "p ≤ 0.05"], rows)


def _tests(adata: AnnData, is_second: np.ndarray) -> np.ndarray:
    """Return each gene's p-values by least squares, without and with the factors of a call without options."""
    adata = AnnData(adata.X, obs=adata.obs.assign(tested=np.where(is_second, "b", "a")))
    wo.tl.hidden_factors(adata)
    plain = np.column_stack([is_second, np.ones(adata.n_obs)])

    def pvalues(design: np.ndarray) -> np.ndarray:
        inverse, df = np.linalg.pinv(design), len(design) - design.shape[1]
        variances = np.square(adata.X - design @ (inverse @ adata.X)).sum(axis=0) / df
        t = inverse[0] @ adata.X / np.sqrt(variances * (inverse[0] @ inverse[0]) + 1e-20)
        return 2 * stats.t.sf(abs(t), df)

    return np.array([pvalues(plain), pvalues(np.column_stack([plain, adata.obsm["hidden_factors"]]))])


def _logs(adata: AnnData, column: str | None = None, label: str | None = None) -> AnnData:
    """Return the logs of up to 3,000 genes without gaps, in the samples that have a label, without the sheet."""
    adata = adata.copy() if column is None else adata[adata.obs[column] == label].copy()
    wo.pp.prepare(adata)
    X = np.asarray(adata.X, float)[:, np.isfinite(adata.X).all(axis=0)]
    return AnnData(X[:, np.random.default_rng(0).permutation(X.shape[1])[:3000]])


def hidden_factors() -> None:
    """A test with the factors as covariates: its level on random labels, and its hits between true groups."""
    rng = np.random.default_rng(1)

    def hits(pvalues: np.ndarray) -> np.ndarray:
        return (stats.false_discovery_control(pvalues, axis=-1) < 0.05).sum(axis=-1)

    def level(name: str, logs: AnnData) -> list[object]:
        sizes = np.minimum(np.resize([12, 16, 24], 60), logs.n_obs)
        draws = np.array([_tests(logs[rng.permutation(logs.n_obs)[:n]], np.arange(n) % 2 == 1) for n in sizes])
        return [name, *(f"{share:.1%}" for share in (draws < 0.05).mean(axis=(0, 2))), *(hits(draws) > 0).sum(axis=0)]

    cohorts = {
        "pickrell": _logs(_study("pickrell")),
        "yeast, wild type": _logs(_study("yeast"), "strain", "WT"),
        "tb, not infected": _logs(_study("tb"), "treatment", "noninf"),
        "liver": _logs(_study("liver")),
        "bladder, cancers": _logs(wo.datasets.bladder(), "cancer", "Cancer"),
        "prostate, held out": _logs(wo.datasets.prostate()),
        "mtbls79, held out": _logs(_study("mtbls79")),
        "man_qc, held out": _logs(_study("man_qc"), "type", "Sample"),
        "liver_meth, held out": _logs(_study("liver_meth")),
    }
    header = ["samples of", "p < 0.05, plain", "with factors", "draws with a hit, plain", "with factors"]
    table("Random labels of 12 to 24 samples, 60 draws", header, (level(*each) for each in cohorts.items()))

    def power(name: str, adata: AnnData, is_second: np.ndarray) -> list[object]:
        logs, groups = _logs(adata), (np.flatnonzero(is_second), np.flatnonzero(~is_second))
        found = []
        for size in (3, 4, 6, 12):
            draws = [np.concatenate([rng.permutation(own)[:size] for own in groups]) for _ in range(10)]
            found.append(np.mean([hits(_tests(logs[rows], is_second[rows])) for rows in draws], axis=0))
        return [name, *(f"{plain:.0f} → {ours:.0f}" for plain, ours in [*found, hits(_tests(logs, is_second))])]

    yeast, tb, meth, bladder = _study("yeast"), _study("tb"), _study("liver_meth"), wo.datasets.bladder()
    prostate = wo.datasets.prostate()
    prostate = prostate[prostate.obs["split"] == "train"]
    studies = {
        "yeast's strains": (yeast, yeast.obs["strain"] == "WT"),
        "tb's treatments": (tb, tb.obs["treatment"] == "infect"),
        "bladder's cancers": (bladder, bladder.obs["cancer"] == "Cancer"),
        "liver_meth's tumours, held out": (meth, meth.obs["group"] == "Normal"),
        "prostate's tumours, held out": (prostate, prostate.obs["label"] == "tumour"),
    }
    rows = (power(name, adata, labels.to_numpy()) for name, (adata, labels) in studies.items())
    table(
        "Hits without and with the factors, mean of 10 draws",
        ["groups", "3 + 3", "4 + 4", "6 + 6", "12 + 12", "all"],
        rows,
    )


def hidden_groups() -> None:
    """Studies with a column of batches taken away, and simulated ones whose sheet lacks only the sex."""
    studies = {
        ("lens_tmt", "plex"): _study("lens_tmt"),
        ("prostate", "split"): wo.datasets.prostate(),
        ("cell_lines", "protocol"): wo.datasets.cell_lines(),
        ("digester", "run"): _study("digester"),
        ("bladder", "batch"): wo.datasets.bladder(),
    }
    rows = []
    for (name, key), adata in studies.items():
        if name not in {"prostate", "bladder"}:
            wo.pp.prepare(adata)
        with_column = wo.tl.hidden_factors(adata, copy=True)
        batches = adata.obs.pop(key)
        wo.tl.hidden_factors(adata)
        groups = adata.obs.get("hidden_factors_group", pd.Series(0, adata.obs_names))
        agreement = f"{adjusted_rand_score(batches, groups):.2f}"
        rows.append([name, batches.nunique(), groups.nunique(), agreement, "hidden_factors_group" in with_column.obs])
    table("Hidden groups", ["study", "batches", "groups found", "agreement", "any with the column"], rows)

    def has_groups(seed: int) -> bool:
        rng = np.random.default_rng(seed)
        n = 2 * round(np.exp(rng.uniform(np.log(3), np.log(250))))
        group, donor = np.arange(n) % 2, np.arange(n) // 2
        X = rng.normal(size=(n, 600)) * np.where(group, rng.uniform(1, 2), 1)[:, None]
        X += np.outer(group, rng.normal(0, 2, 600)) + rng.normal(0, 0.5, (n // 2, 600))[donor]
        X[:, :8] += 12 * rng.integers(2, size=n // 2)[donor, None]  # sex, which the sheet lacks
        adata = AnnData(X, obs={"group": group.astype(str), "donor": donor.astype(str)})
        wo.tl.hidden_factors(adata)
        return "hidden_factors_group" in adata.obs

    table("Clean studies of 6 to 500 samples", ["studies", "with groups"], [[200, sum(map(has_groups, range(200)))]])


def _replicate_noise(values: np.ndarray, specimens: pd.Series) -> float:
    """The median over variables of the standard deviation within specimens, over that between them."""
    is_repeated = specimens.duplicated(keep=False).to_numpy()
    groups = pd.DataFrame(values[is_repeated]).groupby(specimens[is_repeated].to_numpy())
    return float((np.sqrt(groups.var().mean()) / groups.mean().std()).median())


def correction() -> None:
    """The noise among the replicates of mtbls79 after correction, also with 2% of the values moved by 8 deviations."""
    sheet = planting.sheet("mtbls79")
    logs = np.log2(planting.cohort("mtbls79").to_numpy())
    logs -= np.nanmedian(logs - np.nanmedian(logs, axis=1, keepdims=True), axis=0)
    deviations = np.nanstd(logs, axis=1, ddof=1, keepdims=True)
    shifts = planting.scattered(logs.shape, share=0.02, size=8)
    is_untouched = (shifts == 0).T

    def combat(X: np.ndarray) -> np.ndarray:
        obs = pd.get_dummies(sheet["class"], drop_first=True, dtype=float)
        adata = AnnData(np.where(np.isnan(X), np.nanmean(X, axis=0), X), obs=obs.assign(batch=sheet["batch"]))
        return np.where(np.isnan(X), np.nan, sc.pp.combat(adata, covariates=list(obs), inplace=False))

    def ours(X: np.ndarray, order: str | None = None) -> np.ndarray:
        adata = AnnData(X, obs=sheet)
        wo.pp.correct_batches(adata, "batch", "class", order)
        return adata.layers["corrected"]

    def row(name: str, method: Callable[[np.ndarray], np.ndarray]) -> list[object]:
        clean = method(logs.T)
        spoiled = np.where(is_untouched, method((logs + shifts * deviations).T), np.nan)
        moved = np.sqrt(np.nanmean(((spoiled - clean) / deviations.T) ** 2))
        figures = (_replicate_noise(clean, sheet["specimen"]), _replicate_noise(spoiled, sheet["specimen"]), moved)
        return [name, *(f"{figure:.3f}" for figure in figures), duration(interleaved(lambda: method(logs.T))[0])]

    methods = {"none": np.copy, "scanpy's ComBat": combat, "`correct_batches`": ours}
    methods["with `order`"] = lambda X: ours(X, "order")
    header = ["method", "noise", "noise, spoiled", "moved by spoiling", "time"]
    table("Correction of mtbls79", header, (row(*method) for method in methods.items()))


def bladder_correction() -> None:
    """The batch test of bladder after correction, and the differences between two groups that share a batch."""
    adata = wo.datasets.bladder()
    wo.pp.correct_batches(adata, "batch", "cancer")

    def differences(values: np.ndarray) -> np.ndarray:
        means = pd.DataFrame(values).groupby([adata.obs[key].to_numpy() for key in ("batch", "cancer")]).mean().T
        return np.concatenate(
            [means["2", "Cancer"] - means["2", "Normal"], means["5", "Cancer"] - means["5", "Biopsy"]]
        )

    def row(name: str, layer: str | None) -> list[object]:
        wo.tl.batch_effects(adata, "batch", "cancer", layer=layer)
        test = adata.uns["batch_effects"]
        before, after = differences(adata.X), differences(adata.X if layer is None else adata.layers[layer])
        kept = f"{np.corrcoef(before, after)[0, 1]:.3f}", f"{before @ after / (before @ before):.3f}"
        return [name, f"{test['variance_share']:.1%}", f"{test['pvalue']:.2g}", *kept]

    header = ["values", "variance between batches", "p", "differences: correlation", "slope"]
    table("Correction of bladder", header, [row("as read", None), row("corrected", "corrected")])


def run(only: str) -> None:
    """All the parts."""
    samples = [rejected_samples, planted_faults, logs_and_intensities, clean_studies]
    run_parts([*samples, paired_level, hidden_factors, hidden_groups, correction, bladder_correction], only)
