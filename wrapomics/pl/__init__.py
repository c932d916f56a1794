"""Plots. Matplotlib is loaded when the first one is drawn."""

from ._batches import associations, batch_design, batch_effects, correction, drift
from ._cellmap import cellmap
from ._correlation import corr, transforms
from ._modules import module, module_preservation, module_traits
from ._outliers import calls_per_sample, gene_rank, observed_expected, outlier_map, outlier_scores, qq, volcano
from ._samples import hidden_factors, sample_correlation, sample_labels, sample_pca, sample_qc
from ._scatter import scatter

__all__ = [
    "associations",
    "batch_design",
    "batch_effects",
    "calls_per_sample",
    "cellmap",
    "corr",
    "correction",
    "drift",
    "gene_rank",
    "hidden_factors",
    "module",
    "module_preservation",
    "module_traits",
    "observed_expected",
    "outlier_map",
    "outlier_scores",
    "qq",
    "sample_correlation",
    "sample_labels",
    "sample_pca",
    "sample_qc",
    "scatter",
    "transforms",
    "volcano",
]
