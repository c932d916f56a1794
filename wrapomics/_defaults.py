"""The defaults that several methods share, or that the commands' help shows.

This module imports no library, so that ``wrapomics --help`` waits for none.
"""

from typing import Final

DEFAULT_QUANTILE: Final = 0.99  # the share of clean values or rows that go unflagged, as in the papers


class ScalingDefaults:
    """The defaults of the options that say how variables are standardised."""

    transform: Final = "wrap"
    scale: Final = "auto"
    zeros: Final = "auto"
    fit_rows: Final = 25_000  # at this many, location and scale have standard errors below 1% of the scale
    rng: Final = 0


class ModuleDefaults:
    """The defaults of the options of modules that their command has too."""

    min_size: Final = 30  # this and `merge_corr` are what WGCNA's tutorial and defaults use
    resolution: Final = 1.0
    merge_corr: Final = 0.85
    search: Final = "exact"


class PairDefaults:
    """The defaults of the options that say which pairs are listed."""

    top: Final = 100_000  # a table of a few megabytes, which a spreadsheet opens
    fdr: Final = 0.05
