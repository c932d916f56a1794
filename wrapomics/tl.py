"""Tools on an AnnData."""

from ._batches.api import batch_effects
from ._batches.associations import associations
from ._components.pca import tl_pca as pca
from ._ddc.api import tl_ddc as ddc
from ._ddc.api import tl_fastddc as fastddc
from ._hidden.api import hidden_factors
from ._modules.api import tl_modules as modules
from ._neighbors import coexpression
from ._outliers.api import tl_outliers as outliers
from ._sample_qc.api import sample_qc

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
