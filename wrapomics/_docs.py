"""Descriptions of the options that many functions share, written once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SHARED = {
    "X": "Samples in rows, variables in columns: an array, frame, series, sparse matrix or Dask array.\n"
    "NaN and ±inf are missing. It is never written to.",
    "adata": "The data, in memory, backed or lazy.",
    "layer": "Read this layer instead of ``.X``.",
    "mask_var": "Use only these variables: a Boolean array, or the name of such a column of ``.var``.\n"
    'The others get the status ``"masked"``.',
    "copy": "Return a changed copy, and leave ``adata`` as it is.",
    "transform": "The name of a transform, or an object from :mod:`wrapomics.transforms`.",
    "b": "Values within this many deviations of the centre stay as they are. The default is 1.5.",
    "c": "Values beyond this many deviations go to the centre. The default is 4.",
    "scale": 'The estimator of location and scale: ``"mcd"``, ``"mad"`` or ``"biweight"``.',
    "zeros": 'With ``"auto"``, a variable that is mostly zeros keeps them, and its other values are wrapped\n'
    'on their own. ``"keep"`` does so for every variable, and ``"value"`` for none. ``"missing"``\n'
    "treats zeros as missing.",
    "keep_missing": "Leave missing cells as NaN, instead of filling in the variable's centre.",
    "fit_rows": "With more rows than this, estimate on a seeded sample of that many. ``None`` uses them all.",
    "k": "How many neighbours each variable gets, at most.",
    "min_corr": "Neighbours count only if their correlation is at least this, in absolute value.",
    "quantile": "The share of clean normal cells that should go unflagged.",
    "calibrated": "Judge each row by a fit that left it out, and give p-values. Flags then keep their rate in\n"
    "small studies. It uses at most 30 neighbours, and residuals are normal scores.",
    "fdr": "With ``calibrated``, flag cells at this false discovery rate instead of by ``quantile``, and rows too.",
    "search": '``"annoy"`` is approximate and checks its own recall, and ``"exact"`` compares all pairs.\n'
    '``"auto"`` uses annoy above 2,000 variables.',
    "alpha": "The penalty of the graphical lasso, which also allows more variables than samples.",
    "standardize": "Penalise the inverse of the correlation matrix, so that ``alpha`` runs from 0 to 1 whatever the\n"
    "units. Otherwise ``alpha`` is in the units of the covariance, as in scikit-learn.",
    "n_comps": "The number of components; by default 50, or fewer if the data is small.",
    "scores": '``"original"`` projects the rows as they are, so outliers stand out. ``"wrapped"`` projects the\n'
    "wrapped rows, which suits clustering.",
    "rng": "The seed, or a NumPy generator. The same seed gives the same result.",
    "n_jobs": "The number of threads; by default all cores, or ``NUMBA_NUM_THREADS``. It never changes a result.",
    "progress": "``True`` always shows progress bars, and ``False`` prints nothing. By default they appear\n"
    "for long work in a terminal or a notebook.",
    "ax": "Draw on these axes instead of a new figure.",
    "show": "Show the figure and return nothing. ``False`` returns the axes. The default follows\n"
    "``scanpy.settings.autoshow``.",
}


def shared_options(function: _Function) -> _Function:
    """Replace ``{options}`` in a docstring with the shared parameters that it does not describe."""
    if function.__doc__:
        text = inspect.cleandoc(function.__doc__)
        entries = [
            f"{name}\n    " + _SHARED[name].replace("\n", "\n    ")
            for name in inspect.signature(function).parameters
            if name in _SHARED and not re.search(rf"^{name}$", text, re.MULTILINE)
        ]
        function.__doc__ = text.replace("{options}", "\n".join(entries))
    return function
