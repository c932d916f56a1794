"""Plots. Matplotlib is loaded when the first one is drawn."""

from ._batch import batch_effects
from ._cellmap import cellmap
from ._design import associations, batch_design
from ._groups import hidden_factors, sample_labels
from ._modules import module, module_traits
from ._outlier_map import outlier_map
from ._outliers import calls_per_sample, gene_rank, observed_expected, qq, volcano
from ._pairs import corr, scatter
from ._preservation import module_preservation
from ._run import correction, drift
from ._samples import sample_correlation, sample_pca, sample_qc
from ._scores import outlier_scores
from ._transforms import transforms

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
