"""scikit-learn estimators.

They take the options of the functions that they are named after, except that ``transform`` is
called ``transformation``, since scikit-learn has a method of that name. NaN and ±inf are missing.
Each has ``fit(X)``, and all but the two of the covariance have ``transform(X)`` for any rows.
"""

from ._batches import BatchCorrector
from ._cellwise import CellMCD, MacroPCA, RobustPowerTransformer
from ._imputers import CohortImputer, DDCImputer
from ._wrapped import WrappedCovariance, WrappedGraphicalLasso, WrappedPCA, WrapTransformer

__all__ = [
    "BatchCorrector",
    "CellMCD",
    "CohortImputer",
    "DDCImputer",
    "MacroPCA",
    "RobustPowerTransformer",
    "WrapTransformer",
    "WrappedCovariance",
    "WrappedGraphicalLasso",
    "WrappedPCA",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # so that pickles hold the public names
