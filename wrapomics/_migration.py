"""Bring what earlier releases stored to today's form, as it is loaded. Nothing else knows of older formats.

A field that was only added needs nothing here, if its default says what its absence meant. Pickles name only public
classes, and hold all else as plain values. Those of format 1 also name `wrapomics.core` and `wrapomics._kernels.cells`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ._runtime.messages import listed

if TYPE_CHECKING:
    from anndata import AnnData

Entry: TypeAlias = dict[str, Any]

FORMAT = 2  # of the entries of ``uns``
PICKLE_FORMAT = 3

# The parameters that estimators have gained, with the values that give their earlier behaviour.
_ADDED_PARAMETERS: dict[str, dict[str, object]] = {
    **{name: {"kind": "none"} for name in ("DDCImputer", "WrapTransformer", "WrappedCovariance", "WrappedPCA")},
    "CellMCD": {"calibrated": False, "kind": "none"},
    "MacroPCA": {"calibrated": False, "kind": "none"},
}


def upgraded_pickle(cls: type, state: Mapping[str, Any], private: Iterable[str]) -> dict[str, Any]:
    """Return a pickled object's state in today's format. ``private`` are the keys of its private fields."""
    state = dict(state)
    version = state.pop("format", 1)
    if version > PICKLE_FORMAT:
        raise ValueError(
            f"This {cls.__name__} was pickled in format {version}, and this wrapomics reads up to {PICKLE_FORMAT}. "
            "Upgrade wrapomics."
        )
    if version == 1:
        state |= {key: state.pop(f"_{key}") for key in private if f"_{key}" in state}
        if hasattr(state.get("fill"), "fill_values"):
            state["fill"] = state["fill"].fill_values
    if cls.__name__ in {"MacroPCA", "MacroPCAResult"} and (model := state.get("model")):
        state["model"] = {"standardized": bool((model["unit"] != 1).any()), **model}
    for base in cls.__mro__:
        state = _ADDED_PARAMETERS.get(base.__name__, {}) | state
    return state


# Results without a list of their columns have these in ``obs``, after their key.
_DDC_SUFFIXES = ("score", "outlier", "n_flagged", "n_observed", "pvalue", "checksum")
_OBS_SUFFIXES = {
    "prepare": ("depth",),
    "ddc": _DDC_SUFFIXES,
    "fastddc": _DDC_SUFFIXES,
    "outliers": ("n_flagged", "n_observed", "noise"),
    "sample_qc": ("missing", "reads", "distance", "problem", "severity"),
    "batch_effects": ("flagged_share",),
}
_METHODS_WITH_VAR = {"wrap", "ddc", "fastddc", "outliers", "batch_effects", "modules"}


def listed_columns(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return the names of the columns that a stored result wrote to ``obs`` and to ``var``."""
    entry = adata.uns[key]
    if "written" in entry:
        return entry["written"]  # type: ignore[no-any-return]
    method = entry["params"]["method"]
    suffixes = [*_OBS_SUFFIXES.get(method, ()), *(f"swap_score_{each}" for each in entry.get("labels", ()))]
    var = [name for name in adata.var.columns if method in _METHODS_WITH_VAR and f"{name}_".startswith(f"{key}_")]
    return {"obs": [f"{key}_{suffix}" for suffix in suffixes], "var": var}


def _outliers(adata: AnnData, key: str, entry: Entry) -> Entry:
    """Format 1 knew only log2, and holds the whole model in ``uns``, where format 2 has each sample's part in obsm."""
    is_whole = "model" in entry and "scores" in entry["model"]["covariance"]
    return {"log_base": 2, "model_is_whole": is_whole, "covariates_in_obs": int(entry["format"]) == 1} | entry


def _prepare(adata: AnnData, key: str, entry: Entry) -> Entry:
    """Format 1 knew only log2."""
    return {"log_base": 2} | entry


def rebuilt_depth_model(values: np.ndarray, variables: pd.Index, kind: str) -> Entry:
    """Estimate the model of a preparation that stored only depths, from some original ``values`` divided by those."""
    typical = np.nan_to_num(pd.DataFrame(values).median().to_numpy())
    is_reference = (typical > np.median(typical)) & (np.median(typical) > 0)
    if is_reference.any():
        ratios = pd.DataFrame(values[:, is_reference] / typical[is_reference]).median(axis=1)
        typical *= ratios[ratios > 0].median()
    else:
        typical = np.nan_to_num(values).mean(axis=0)
    return {
        "typical": typical,
        "is_reference": is_reference,
        "total": float(np.median(np.nansum(values, axis=1))) * (kind == "counts"),
        "is_kept": np.ones(len(typical), bool),
        "variables": variables.to_numpy(object),
    }


def findings_in_uns(adata: AnnData, key: str, has_problem: np.ndarray) -> pd.DataFrame:
    """Return the findings of `tl.sample_qc` from format 1, which holds them in ``uns`` under the samples' names."""
    entry, names = adata.uns[key], adata.obs_names
    table = pd.DataFrame(dict(entry["problems"]), columns=["sample", "problem", "severity", "evidence"])
    table = table.assign(column=entry.get("problem_columns", ""), is_either=entry.get("problem_is_either", False))
    if f"{key}_row" not in adata.obsm:
        if lost := list(names[has_problem & ~names.isin(table["sample"])]):
            raise ValueError(f"{listed(lost)} had other names when they were checked. Run tl.sample_qc again.")
        return table[table["sample"].isin(names)].reset_index(drop=True).assign(at=-1)
    present = {"row": np.ravel(adata.obsm[f"{key}_row"]), "name": names.astype(object), "at": range(len(names))}
    table["row"] = np.asarray(entry.get("problem_rows", ()), np.int64)
    table = table.merge(pd.DataFrame(present), on="row")
    if (is_renamed := table["sample"] != table["name"]).any():
        table.loc[is_renamed, "evidence"] += " (Any names here are from before the samples were renamed.)"
    return table.assign(sample=table["name"])


def scan_params(adata: AnnData) -> Entry:
    """Return the columns' roles in a scan that did not record them, from the ``params`` of its steps."""
    keys = ("outliers", "run_quality", "qc", "associations", "batch_effects")  # the later ones overrule
    found = {name: own for key in keys for name, own in adata.uns.get(key, {}).get("params", {}).items()}
    expected = adata.uns.get("outliers", {}).get("params", {}).get("covariates", ())
    conditions = [str(name) for name in np.atleast_1d(found.get("strata_key", found.get("groupby", expected)))]
    if len(conditions) == 1 and all(part in adata.obs for part in conditions[0].split(":")):
        conditions = conditions[0].split(":")
    roles = {name: found[name] for name in ("batch_key", "subject_key", "order", "qc") if name in found}
    return roles | {"condition": conditions}


# For each method, what turns an entry of any format into today's. It must not change the AnnData.
_UPGRADES: dict[str, Callable[[AnnData, str, Entry], Entry]] = {
    "outliers": _outliers,
    "prepare": _prepare,
}


def upgraded(adata: AnnData, key: str) -> Entry:
    """Return ``uns[key]`` in today's format, and raise if it is of a later one."""
    entry = dict(adata.uns[key])
    if int(np.asarray(entry["format"])) > FORMAT:
        raise ValueError(
            f"adata.uns[{key!r}] has format {entry['format']}, and this wrapomics reads up to {FORMAT}. "
            "Upgrade wrapomics."
        )
    upgrade = _UPGRADES.get(entry["params"].get("method"))
    return entry if upgrade is None else upgrade(adata, key, entry)
