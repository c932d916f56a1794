"""What became of every gene of the table, so that the report's search can answer for those that it does not list."""

from __future__ import annotations

import base64
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from ..._scaling.standardize import STATUS_REASONS
from ..results import Scan

_MAX_GENES = 100_000  # their names take about 0.7 MB of the page


def gene_index(scan: Scan) -> str | None:
    """Return the identifiers, names and fates of the genes as deflated JSON in base64, or None if they are too many."""
    dropped = scan.dropped
    if scan.adata.n_vars + len(dropped) > _MAX_GENES:
        return None
    reasons = {status.name: f"set aside: {reason}" for status, reason in STATUS_REASONS.items()}
    counts = np.bincount(scan.cell_positions[1], minlength=scan.adata.n_vars)
    fates = [
        f"flagged in {count:,} of the samples" if count else reasons.get(status, "analysed, and nothing is flagged")
        for count, status in zip(counts, scan.flags.var("status"), strict=True)
    ]
    filtered = "left out when the values were prepared" if scan.reference is None else "not in the reference"
    codes, texts = pd.factorize(np.array([*fates, *[filtered] * len(dropped)], object))
    ids = [*map(str, scan.adata.var_names), *map(str, dropped.index)]
    names = [*scan.gene_labels(np.arange(scan.adata.n_vars)), *map(str, dropped)]
    index: dict[str, Any] = {"ids": ids, "names": None if names == ids else names}
    index |= {"fates": codes.tolist(), "texts": list(texts)}
    return base64.b64encode(zlib.compress(json.dumps(index, separators=(",", ":")).encode())).decode()
