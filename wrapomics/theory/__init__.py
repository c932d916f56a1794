"""Properties of the transformed correlations at the bivariate normal model, by numerical integration.

Every function takes ``transform``, ``b`` and ``c`` as :func:`wrapomics.corr` does.
"""

from ._bias import MaxBias, breakdown_value, max_bias, table
from ._influence import (
    change_of_variance,
    efficiency,
    gross_error_sensitivity,
    influence,
    rejection_point,
    xi,
    xi_inverse,
)

__all__ = [
    "MaxBias",
    "breakdown_value",
    "change_of_variance",
    "efficiency",
    "gross_error_sensitivity",
    "influence",
    "max_bias",
    "rejection_point",
    "table",
    "xi",
    "xi_inverse",
]
