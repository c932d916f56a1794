"""How many of the other flags of `outliers` does a small change of the table remove or add?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad

import wrapomics as wo

from . import planting
from .harness import run_parts, table

_FACTORS = (0, 10, np.nan, None)  # on one value; None drops its gene
_FDR = 0.05
_HEADER = ["table", "flags", "lost", "gained", "most in one change", "far from the threshold", "by order and float32"]


def _qvalues(values: pd.DataFrame, covariates: pd.Series | None) -> pd.DataFrame:
    """Filter the genes and test the values, as a scan does."""
    adata = AnnData(values)
    wo.pp.prepare(adata)
    wo.tl.outliers(adata, covariates=covariates)
    return adata.to_df("outliers_qvalues")


def _small_changes(values: pd.DataFrame, genes: pd.Index, count: int) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield changed tables, each with the gene that was changed. Its value was at least 10."""
    rng = np.random.default_rng(0)
    for factor in _FACTORS * (count // len(_FACTORS)):
        sample = rng.choice(values.index[(values[genes] >= 10).any(axis=1)])
        gene = rng.choice(genes[values.loc[sample, genes] >= 10])
        changed = values.copy()
        changed.loc[sample, gene] *= factor or 0
        yield (values.drop(columns=gene) if factor is None else changed), gene


def steadiness(name: str, values: pd.DataFrame, covariates: pd.Series | None, count: int) -> list[object]:
    """Return a row of the table. A flag is far from the threshold if its q-value is beyond half or twice that."""
    values = values.astype(float)
    before = _qvalues(values, covariates).reindex_like(values).fillna(1)

    def compared(changed: pd.DataFrame, genes: list[str]) -> list[int]:
        after = _qvalues(changed, None if covariates is None else covariates[changed.index])
        old, new = (each.reindex_like(before).fillna(1).drop(columns=genes).to_numpy() for each in (before, after))
        lost, gained = (old <= _FDR) & (new > _FDR), (old > _FDR) & (new <= _FDR)
        is_far = (np.minimum(old, new) < _FDR / 2) | (np.maximum(old, new) > 2 * _FDR)
        return [np.count_nonzero(each) for each in (old <= _FDR, lost, gained, (lost | gained) & is_far)]

    changes = _small_changes(values, before.columns[(before < 1).any()], count)
    flags, lost, gained, far = np.transpose([compared(changed, [gene]) for changed, gene in changes])
    shuffled = values.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0).astype(np.float32)
    lost_share, gained_share, far_share = (f"{each.sum() / max(flags.sum(), 1):.1%}" for each in (lost, gained, far))
    by_order = sum(compared(shuffled, [])[1:3])
    return [f"{name}, {len(values)}", flags.max(), lost_share, gained_share, max(lost + gained), far_share, by_order]


def _types(sums: AnnData, count: int) -> Iterator[list[object]]:
    for name, rows in sums.obs.groupby("cell_type", observed=True).indices.items():
        sex = sums.obs["sex"].iloc[rows].astype(str) if "sex" in sums.obs else None
        yield steadiness(str(name), sums[rows].to_df(), sex, count)


def donors() -> None:
    """The cell types of onek1k, on which the method was made steady."""
    cells = read_h5ad(planting.data_file("cells/onek1k_cells.h5ad"))
    sums = wo.scan(cells, pseudobulk="indiv", cell_type="cell_type").adata
    table("100 changes in each cell type of onek1k", _HEADER, _types(AnnData(sums.X, obs=sums.obs), 100))


def heart() -> None:
    """Sums of cells that chose nothing of it."""
    table(
        "20 changes in each cell type of heart_pb",
        _HEADER,
        _types(read_h5ad(planting.data_file("cells/heart_pb.h5ad")), 20),
    )


def cohorts() -> None:
    """Cohorts that chose nothing of it."""
    rows = (steadiness(name, planting.cohort(name).T, None, 12) for name in ("tb", "pickrell", "yeast", "mtbls79"))
    table("12 changes in each cohort", _HEADER, rows)


def wide() -> None:
    """A simulated methylation array, in which the search for neighbours is approximate."""
    logs = planting.methylation(60, 56_000).to_df()
    logs += 10 + 1.5 * planting.scattered(logs.shape, share=0.0005, size=1)
    table("4 changes in 56,000 probes", _HEADER, [steadiness("simulated", logs, None, 4)])


def run(only: str) -> None:
    """All the parts."""
    run_parts([donors, heart, cohorts, wide], only)
