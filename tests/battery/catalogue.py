"""The statistics on a study, and the studies that they are tried on. A new statistic adds an entry to `STATISTICS`.

Only the public interface is used, so the battery also runs on a release.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
from helpers import dense

import wrapomics as wo

# Each design's columns of biology. A study also has the column "run", whose batches are of unlike sizes.
DESIGNS = {
    "plain": [],
    "groups": ["sex"],
    "unbalanced": ["rare", "age"],
    "deficient": ["sex", "sex_again", "tissue", "organ", "age", "age_in_days", "site"],
}


def null_study(n, d=120, gaps=0.0, seed=0):
    """Independent normal logs, which none of the columns affects."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(6, 14, d) + rng.normal(size=(n, d))
    X[rng.random(X.shape) < gaps] = np.nan
    turn = np.arange(n)
    shares = np.cumsum([0.5] if n < 12 else [0.5, 0.3] if n < 100 else [0.5, 0.3, 0.15, 0.03])
    tissue = turn // 2 % 3
    age = rng.uniform(20, 80, n)
    obs = {
        "run": np.searchsorted(shares * n, turn, side="right").astype(str),
        "sex": np.array(["f", "m"])[turn % 2],
        "sex_again": turn % 2 == 0,
        "rare": np.where(np.isin(turn, np.linspace(0, n - 1, max(n // 25, 3)).astype(int)), "ill", "well"),
        "tissue": np.array(["cortex", "stem", "liver"])[tissue],
        "organ": np.where(tissue == 2, "liver", "brain"),
        "age": age,
        "age_in_days": (365.25 * age).astype(np.float32),
        "site": "one",
    }
    adata = anndata.AnnData(X, obs=pd.DataFrame(obs, [f"s{at}" for at in turn]))
    adata.var_names = [f"g{at}" for at in range(d)]
    return adata


def eventful_study(n=40, d=120, gaps=0.0):
    """A study with batch effects, a difference between the sexes, two modules, outliers and a duplicate."""
    adata = null_study(n, d, gaps)
    rng = np.random.default_rng(1)
    adata.X += rng.normal(0, 1.2, (5, d))[adata.obs["run"].astype(int)]
    adata.X[::2, -20:] += 3
    adata.X[:, :80] += 2 * np.repeat(rng.normal(size=(n, 2)), [45, 35], axis=1)
    adata.X[rng.random(adata.shape) < 0.005] += 10
    adata.X[7] = adata.X[5] + rng.normal(0, 0.001, d)
    return adata


class Statistic(NamedTuple):
    """How to run a statistic, and what it must give on a null study."""

    # Runs on a study and its columns of biology. Returns arrays without a unit, each under a name that starts with its
    # axes: "values" for samples by genes, "samples", "genes", or "study"; or "random" if they rest on permutations.
    results: Callable[[anndata.AnnData, list[str]], dict[str, np.ndarray]]
    # Whether those results are as they should be where there is nothing to find.
    is_quiet: Callable[[dict[str, np.ndarray]], bool]
    # The start of the message by which it may refuse a study that is too small or too sparse for it.
    may_refuse: str = "$^"
    tolerance: float = 1e-3

    def run(self, adata, biology):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wo.WrapomicsWarning)
            return {name: dense(values) for name, values in self.results(adata.copy(), biology).items()}


def in_noise_units(change, adata):
    values = dense(adata.X)
    return dense(change) / np.nanmean(abs(values - np.nanmean(values))) * 2.2  # as `null_study` has a noise of 1


def correction(adata, biology):
    wo.pp.correct_batches(adata, "run", biology)
    return {"values moved": in_noise_units(adata.layers["corrected"] - dense(adata.X), adata)}


def hardly_moves(results):
    moved = results["values moved"]
    per_gene = np.isfinite(moved).sum() / moved.shape[1]
    return np.sqrt(np.nanmean(moved**2)) < 0.8 / np.sqrt(per_gene) and np.nanmax(abs(moved)) < (
        1 if per_gene > 100 else 3
    )


def outliers(adata, biology):
    wo.tl.outliers(adata, covariates=biology)
    n_values = np.isfinite(dense(adata.X)).sum(axis=0)
    return {
        "values residuals": adata.layers["outliers_residuals"],
        "samples with a call": adata.obs["outliers_n_flagged"] > 0,
        "genes set aside": (adata.var["outliers_status"] != "ok") & (n_values >= 10),
    }


def calls_by_chance(results):
    z = results["values residuals"][np.isfinite(results["values residuals"])]
    has_call = results["samples with a call"]
    return (
        not results["genes set aside"].any()
        and (abs(z) > 2.576).mean() < 0.014 + 0.3 / np.sqrt(len(z))
        and has_call.mean() < 0.08 + 0.7 / np.sqrt(len(has_call))
    )


def filling(adata, biology):
    values = dense(adata.X).copy()
    values[np.isclose(adata.obs["age"], adata.obs["age"].min()), np.nanmean(values, axis=0) > np.nanmean(values)] = (
        np.nan
    )
    adata.X = type(adata.X)(values) if hasattr(adata.X, "toarray") else values
    wo.pp.fillna(adata, covariates=biology)
    from_mean = np.where(np.isnan(values), dense(adata.layers["filled"]) - np.nanmean(values, axis=0), np.nan)
    return {
        "values filled": in_noise_units(from_mean, adata),
        "study is random": adata.uns["filled"]["gaps"] == "random",
    }


def sample_qc(adata, biology):
    wo.tl.sample_qc(adata, [name for name in biology if "age" not in name][:2])
    return {"samples distance": adata.obs["qc_distance"], "samples accused": adata.obs["qc_severity"] == "clear"}


def batch_test(adata, biology):
    wo.tl.batch_effects(adata, "run", next(iter(biology), None), n_permutations=1999)
    test = adata.uns["batch_effects"]
    return {"study share": test["variance_share"], "random is found": test["pvalue"] <= 0.0005}


def associations(adata, biology):
    wo.tl.associations(adata, ["run", "sex", "age"], n_permutations=1999)
    table = adata.uns["associations"]["columns"]
    return {"study shares": table["variance_share"], "random is found": table.loc["run", "pvalue"] <= 0.0005}


def modules(adata, biology):
    wo.tl.modules(adata)
    return {"genes membership": abs(adata.var["modules_membership"]), "study is found": adata.obsm["modules"].shape[1]}


def pairs(adata, biology):
    found = wo.get.pairs(adata, covariates=biology or None, fdr=0.01)
    strongest = found["r"].abs().groupby(found["a"]).max(), found["r"].abs().groupby(found["b"]).max()
    return {
        "genes strongest": np.fmax(*(each.reindex(adata.var_names) for each in strongest)).astype(float),
        "study is found": found.attrs["passed"],
    }


def hidden_factors(adata, biology):
    wo.tl.hidden_factors(adata, biology)
    shares = adata.uns["hidden_factors"]["variance_share"]
    return {"study share": shares[:1].sum(), "study is found": "hidden_factors_group" in adata.obs}


def fastddc(adata, biology):
    wo.tl.fastddc(adata, search="exact")
    return {"values residuals": adata.layers["ddc_residuals"]}


def flags_by_chance(results):
    """The published method is known to flag more with few samples and to set sparse genes aside, and warns of that."""
    z = results["values residuals"][np.isfinite(results["values residuals"])]
    is_analysed = np.isfinite(results["values residuals"]).any(axis=0)
    per_gene = len(z) / is_analysed.sum()
    return is_analysed.mean() < 0.5 or (abs(z) > 2.576).mean() < 0.015 + 1.5 / per_gene + 0.3 / np.sqrt(len(z))


def finds_nothing(results):
    return not results.get("study is found", results.get("random is found"))


STATISTICS = {
    "correct_batches": Statistic(correction, hardly_moves, ".* of freedom|The batches .* are confounded"),
    "outliers": Statistic(outliers, calls_by_chance, "The covariate .* of freedom|No variable can be tested"),
    "fillna": Statistic(
        filling,
        lambda results: results["study is random"] and abs(np.nanmean(results["values filled"])) < 0.3,
        "The covariate .* of freedom",
    ),
    "sample_qc": Statistic(sample_qc, lambda results: results["samples accused"].mean() < 0.002),
    "batch_effects": Statistic(batch_test, finds_nothing),
    "associations": Statistic(associations, finds_nothing),
    "modules": Statistic(modules, finds_nothing, tolerance=0.02),
    "pairs": Statistic(pairs, finds_nothing, ".* of freedom"),
    "hidden_factors": Statistic(hidden_factors, finds_nothing, "Hidden factors need", tolerance=0.02),
    "fastddc": Statistic(fastddc, flags_by_chance, "DDC needs"),
}
