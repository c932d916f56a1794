"""Real studies for the tutorials, downloaded as the paper's examples are."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ..io import read
from ._remote import fetch

_POOLS = 4
_PROTOCOLS = {"CEL-seq2": "sc_celseq2", "Drop-seq": "sc_dropseq"}


def _pooled(protocol: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Deal each cell line's single cells out to pools in turn, and add up their counts. Returns those and the sheet."""
    counts, cells = (pd.read_csv(fetch(f"{_PROTOCOLS[protocol]}.{part}.csv.gz")) for part in ("count", "metadata"))
    lines = cells.loc[cells["demuxlet_cls"] == "SNG", "cell_line_demuxlet"]
    pools = lines.groupby(lines).cumcount() % _POOLS + 1
    summed = counts[lines.index].T.groupby([lines, pools]).sum()
    names = [f"{line} {protocol} {pool}" for line, pool in summed.index]
    sheet = pd.DataFrame({"cell_line": summed.index.get_level_values(0), "protocol": protocol}, index=names)
    return summed.set_axis(names), sheet


def cell_lines() -> AnnData:
    """Load RNA-seq counts of three lung cancer cell lines, each measured by two protocols: a real batch effect.

    The source has single cells, which are added up here to four pools for each line and protocol. It downloads 3.4 MB
    as :func:`prostate` does.

    Returns
    -------
    The raw counts of 24 samples, for the genes that both protocols have. ``obs`` has ``cell_line`` and ``protocol``.

    References
    ----------
    Tian, L. et al. (2019). Nature Methods 16, 479.

    Examples
    --------
    >>> adata = wo.datasets.cell_lines()  # doctest: +SKIP
    """
    counts, sheets = zip(*map(_pooled, _PROTOCOLS), strict=True)
    table = pd.concat(counts, join="inner")
    obs = pd.DataFrame({name: pd.Categorical(values.tolist()) for name, values in pd.concat(sheets).items()})
    obs.index = pd.Index(table.index, dtype=object)
    return AnnData(table.to_numpy(np.float64), obs=obs, var=pd.DataFrame(index=pd.Index(table.columns, dtype=object)))


def protein_groups() -> AnnData:
    """Load MaxQuant's LFQ intensities of 2,010 protein groups, in three conditions with three replicates each.

    Most values are missing. It is the example of the R package VolcanoPlotR, and downloads 2.3 MB as :func:`prostate`
    does.

    Returns
    -------
    The file as :func:`wrapomics.read` reads it, with ``obs["condition"]``.

    Examples
    --------
    >>> adata = wo.datasets.protein_groups()  # doctest: +SKIP
    """
    adata = read(fetch("VolcanoPlotR_proteinGroups.txt"), verbose=False)
    adata.obs["condition"] = pd.Categorical([name.rpartition("_")[0] for name in adata.obs_names])
    return adata
