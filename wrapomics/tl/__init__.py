"""Tools on an AnnData."""

from ._associations import associations
from ._batch import batch_effects
from ._coexpression import coexpression
from ._ddc import ddc, fastddc
from ._hidden_factors import hidden_factors
from ._modules import modules
from ._outliers import outliers
from ._pca import pca
from ._sample_qc import sample_qc

__all__ = [
    "associations",
    "batch_effects",
    "coexpression",
    "ddc",
    "fastddc",
    "hidden_factors",
    "modules",
    "outliers",
    "pca",
    "sample_qc",
]
