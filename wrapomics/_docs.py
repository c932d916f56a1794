"""Text that many docstrings share, written once: descriptions of parameters, and literature."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

_Documented = TypeVar("_Documented")
_Options = ParamSpec("_Options")
_Self = TypeVar("_Self")
_Other = TypeVar("_Other")
_Result = TypeVar("_Result")

_PARAMETERS = {
    "X": "Samples in rows, variables in columns: an array, frame, series, sparse matrix or Dask array.\n"
    "NaN and ±inf are missing. It is never written to.",
    "other": "Other variables of the same samples. Rows are matched by label.",
    "adata": "The data, in memory, backed or lazy.",
    "layer": "Read this layer instead of ``.X``.",
    "mask_var": "Use only these variables: a Boolean array, or the name of such a column of ``.var``.\n"
    'The others get the status ``"masked"``.',
    "copy": "Return a changed copy, and leave ``adata`` as it is.",
    "transform": "The name of a transform, or an object from :mod:`wrapomics.transforms`.",
    "transformation": "The name of a transform, or an object from :mod:`wrapomics.transforms`.",
    "b": "Values within this many robust standard deviations of the centre stay as they are. The default is 1.5.",
    "c": "Values beyond this many robust standard deviations go to the centre. The default is 4.",
    "scale": 'The estimator of location and scale: ``"mcd"``, ``"mad"`` or ``"biweight"``. ``"auto"`` is the MCD, but\n'
    "below 30 rows, or 20 values, it rests on the tightest three quarters.",
    "zeros": 'With ``"auto"``, a variable that is mostly zeros keeps them, and its other values are wrapped\n'
    'on their own. ``"keep"`` does so for every variable, as ``"auto"`` does in single cells, and ``"value"``\n'
    'for none. ``"missing"`` treats zeros as missing.',
    "method": '``"pearson"``, ``"spearman"``, ``"kendall"`` or a function give what they do in pandas. The default is\n'
    "the wrapped correlation.",
    "min_periods": "As in pandas, a pair of columns that shares fewer observed rows than this gets NaN.",
    "numeric_only": "As in pandas, keep only numeric and Boolean columns. Otherwise the others get NaN.",
    "keep_missing": "Leave missing values as NaN, instead of filling in the variable's centre.",
    "fit_rows": "With more rows than this, estimate on a seeded sample of that many. ``None`` uses them all.",
    "k": "How many neighbours each variable gets, at most.",
    "min_corr": "Neighbours count only if their correlation is at least this, in absolute value.",
    "quantile": "The share of clean normal values that should go unflagged.",
    "calibrated": "``True`` judges each row by a fit that left it out, by at most 30 neighbours, and gives p-values.\n"
    '``False`` is the method as published, on the values as they are. ``"auto"`` calibrates, unless the table has\n'
    "at least 120 rows and 1,000 variables, where the published flags keep their rate too.",
    "ddc_kind": '``"counts"`` and ``"intensities"`` are judged as logs, corrected for depth. ``"none"`` takes the\n'
    'values as they are. ``"auto"`` decides from the values; among plain measures it pulls in long tails, and sets\n'
    "codes aside; and it judges single cells by their counts. Other predictions are in the data's units.",
    "fdr": "Calibrate, and flag values at this false discovery rate instead of by ``quantile``, and rows too.",
    "search": '``"annoy"`` is approximate and checks its own recall, and ``"exact"`` compares all pairs.\n'
    '``"auto"`` uses annoy above 2,000 variables.',
    "kind": 'What the values are. Raw ``"counts"`` and linear ``"intensities"`` are corrected for depth and get\n'
    'logs, and methylation ``"betas"`` become M-values. ``"logs"`` may be named by their base: ``"log2"``, ``"ln"``\n'
    'or ``"log10"``. ``"measures"`` each have a unit of their own. ``"auto"`` decides from the values, and\n'
    '``"none"`` takes them as they are.',
    "analysed_kind": '``"auto"`` analyses bulk counts and linear intensities as log2 values corrected for depth, and\n'
    'takes zeros far below other logs for gaps. ``"none"`` takes the values as they are. The other choices are\n'
    "those of :func:`wrapomics.outliers`.",
    "counts_kind": '``"auto"`` analyses bulk counts and linear intensities as log2 values corrected for depth, and\n'
    'takes zeros far below other logs for gaps. ``"none"`` takes the values as they are.\n'
    "Single cells are analysed by their UMI counts, also if they are given normalised or as logs. Each is\n"
    "wrapped about what its cell's depth predicts, so that neither depth nor a few bad cells make a correlation.\n"
    'All cells are used, and genes in under 10 of them are left out. ``"counts"`` says that the rows are cells.',
    "depth": "For single cells, each one's total over all genes. In an AnnData it is found in ``obs`` or ``raw``\n"
    "if genes were removed, and logs carry it. For an AnnData, and in the accessor, it may name a column.",
    "within": "Each row's group, such as a sample's subject or a cell's type, or a frame of several, which are\n"
    "crossed. Differences between the groups then do not count. For an AnnData, and in the accessor, it may name\n"
    "columns.",
    "given_covariates": "What to allow for, such as batch and age: a column or a frame, each\n"
    ":ref:`groups or a quantity <groups-or-a-quantity>`. Correlations are those of what a robust regression leaves.\n"
    "Rows without a value are left out. For an AnnData, and in the accessor, it may name columns.",
    "condition": "Each sample's biological group, or a frame of several. What it explains is expected. Pandas objects\n"
    "are matched by name.",
    "covariates": "More columns to allow for in the same way, such as age. Each is\n"
    ":ref:`groups or a quantity <groups-or-a-quantity>`.",
    "gaps": '``"random"`` takes gaps as unrelated to their values, and ``"low"`` as below a detection limit.\n'
    '``"auto"`` fills below a limit if that explains many gaps, and where a whole group lacks a variable.',
    "family": '``"yeo-johnson"`` takes any values, and ``"box-cox"`` only positive ones.',
    "support": "The least share of each variable's values that are taken to be good, from 0.5 to 1.",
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
_REFERENCES = {
    "wrapping_paper": "Raymaekers, J. and Rousseeuw, P. J. (2021). Fast robust correlation for high-dimensional data.\n"
    "Technometrics 63(2), 184-198.",
    "ddc_paper": "Rousseeuw, P. J. and Van den Bossche, W. (2018). Detecting deviating data cells.\n"
    "Technometrics 60(2), 135-145.",
    "dcor_paper": "Székely, G. J., Rizzo, M. L. and Bakirov, N. K. (2007). Measuring and testing dependence by\n"
    "correlation of distances. Annals of Statistics 35(6), 2769-2794.",
    "graphical_lasso_paper": "Friedman, J., Hastie, T. and Tibshirani, R. (2008). Sparse inverse covariance\n"
    "estimation with the graphical lasso. Biostatistics 9(3), 432-441.",
}
_SHOWN_AS = {
    "given_covariates": "covariates",
    "ddc_kind": "kind",
    "counts_kind": "kind",
    "analysed_kind": "kind",
}  # for a parameter with a second meaning
_PLACEHOLDER = re.compile(r"^( *)\{([\w, ]+)\}$", re.MULTILINE)


def _section(documented: object, heading: str) -> str:
    """Return the text under a heading of a docstring."""
    found = re.search(rf"^{heading}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(documented) or "", re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def _expand(placeholder: re.Match[str], parameters: Mapping[str, str]) -> str:
    """Return the text for one placeholder, indented as that is."""
    indent, listed_names = placeholder.groups()
    names = listed_names.split(", ")
    if names[0] in _REFERENCES:
        text = "\n\n".join(_REFERENCES[name] for name in names)
    else:
        text = "\n".join(f"{_SHOWN_AS.get(name, name)}\n{textwrap.indent(parameters[name], '    ')}" for name in names)
    return textwrap.indent(text, indent)


def _described_parameters(documented: object) -> dict[str, str]:
    """Return the text on each parameter that a docstring describes."""
    entries = re.findall(r"^(\w.*)\n((?: .*\n?)+)", _section(documented, "Parameters"), re.MULTILINE)
    return {name: textwrap.dedent(text).strip() for names, text in entries for name in names.split(", ")}


def fill_docstring(documented: _Documented, like: object = None) -> _Documented:
    """Replace each line such as ``{scale, zeros}`` in a docstring by those parameters or references."""
    parameters = _PARAMETERS | (_described_parameters(like) if like else {})
    if documented.__doc__:
        documented.__doc__ = _PLACEHOLDER.sub(partial(_expand, parameters=parameters), documented.__doc__)
    return documented


def fill_docstring_like(function: object) -> Callable[[_Documented], _Documented]:
    """Return a `fill_docstring` that also knows the parameters which ``function`` describes."""
    return partial(fill_docstring, like=function)


def with_options_of(function: Callable[..., object]) -> Callable[[_Documented], _Documented]:
    """Complete what `help` shows for a method that calls ``function``.

    The function's options take the place of ``**options`` in the signature. Its docstring describes the parameters
    that the method's leaves out.
    """

    def complete(method: Any) -> Any:
        signature = inspect.signature(method)
        shown = {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
        if len(shown) < len(signature.parameters):
            options = inspect.signature(function).parameters
            shown |= {name: each for name, each in options.items() if each.kind is each.KEYWORD_ONLY}
            method.__signature__ = signature.replace(parameters=list(shown.values()))
        texts = _PARAMETERS | _described_parameters(function) | _described_parameters(fill_docstring(method))
        parameters = "\n".join(f"{name}\n{textwrap.indent(texts[name], '    ')}" for name in list(shown)[1:])
        summary = re.split(r"\n\n\w+\n-+\n", inspect.cleandoc(method.__doc__))[0]
        returns = _section(method, "Returns") or f"As for :func:`wrapomics.{function.__name__}`, with labels."
        method.__doc__ = f"{summary}\n\nParameters\n----------\n{parameters}\n\nReturns\n-------\n{returns}\n"
        return method

    return lambda method: complete(method) if method.__doc__ else method  # python -OO drops docstrings


def forwards_to(
    function: Callable[Concatenate[Any, _Options], object],
) -> Callable[[Callable[Concatenate[_Self, ...], _Result]], Callable[Concatenate[_Self, _Options], _Result]]:
    """Give a method's ``**options`` the names and types of those of ``function``, which takes one matrix."""
    return with_options_of(function)


def forwards_pair_to(
    function: Callable[Concatenate[Any, Any, _Options], object],
) -> Callable[
    [Callable[Concatenate[_Self, _Other, ...], _Result]], Callable[Concatenate[_Self, _Other, _Options], _Result]
]:
    """Do as `forwards_to` for a function that takes two matrices."""
    return with_options_of(function)


def exported_as(namespace: str) -> Callable[[_Documented], _Documented]:
    """Give a function such as ``tl_pca`` the name that users know it by, so that it can stand beside ``pca``."""

    def rename(function: Any) -> Any:
        function.__name__ = function.__qualname__ = function.__name__.removeprefix(f"{namespace}_")
        function.__module__ = f"wrapomics.{namespace}"
        return function

    return rename
