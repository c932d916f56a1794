"""Read the options of ``kind="counts"`` from an AnnData, and record them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core._counts.options import CountOptions
from .reading import columns_named


def with_obs_columns(adata: AnnData, options: CountOptions) -> tuple[CountOptions, dict[str, Any]]:
    """Put columns of ``obs`` in place of their names. Also returns the options as ``uns`` records them."""
    given = {"depth": options.depth, "within": options.within}
    read = {option: columns_named(adata, value) for option, value in given.items()}
    names = {
        option: np.array(table.columns, object)
        for option, table in read.items()
        if table is not given[option] and isinstance(table, pd.DataFrame)
    }
    return replace(options, depth=read["depth"], within=read["within"]), options.params() | names
