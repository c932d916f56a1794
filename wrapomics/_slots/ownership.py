"""Tell the columns of ``obs`` and ``var`` that we wrote from the user's own. Each result lists those that it wrote."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .reading import stored_method

# Results that were stored without a list have these columns in ``obs``, after their key.
_DDC_SUFFIXES = ("score", "outlier", "n_flagged", "n_observed", "pvalue", "checksum")
_UNLISTED_OBS_SUFFIXES = {
    "prepare": ("depth",),
    "ddc": _DDC_SUFFIXES,
    "fastddc": _DDC_SUFFIXES,
    "outliers": ("n_flagged", "n_observed", "noise"),
    "sample_qc": ("missing", "reads", "distance", "problem", "severity"),
    "batch_effects": ("flagged_share",),
}
_UNLISTED_METHODS_WITH_VAR = {"wrap", "ddc", "fastddc", "outliers", "batch_effects", "modules"}


def written_columns(adata: AnnData, key: str, axis: str) -> list[str]:
    """Return the columns of ``obs`` or ``var`` that the result in ``uns[key]`` wrote, and that are still there."""
    method = stored_method(adata, key)
    if method is None:
        return []
    entry, present = adata.uns[key], getattr(adata, axis).columns
    if "written" in entry:
        names = list(np.asarray(entry["written"].get(axis, ())))  # it is lazy after anndata's read_lazy
    elif axis == "obs":
        suffixes = [
            *_UNLISTED_OBS_SUFFIXES.get(method, ()),
            *(f"swap_score_{each}" for each in entry.get("labels", ())),
        ]
        names = [f"{key}_{suffix}" for suffix in suffixes]
    else:
        names = [name for name in present if method in _UNLISTED_METHODS_WITH_VAR and f"{name}_".startswith(f"{key}_")]
    return [str(name) for name in names if name in present]


def users_columns(adata: AnnData, axis: str) -> list[str]:
    """Return the columns of ``obs`` or ``var`` that belong to none of our stored results."""
    ours = {name for key in adata.uns for name in written_columns(adata, key, axis)}
    return [name for name in getattr(adata, axis).columns if name not in ours]


def sheet_columns(adata: AnnData) -> list[str]:
    """Return the columns that describe the samples: the user's own, without the names as `read` found them."""
    was_read = stored_method(adata, "read") == "read"
    return [name for name in users_columns(adata, "obs") if not (was_read and name == "original_name")]
