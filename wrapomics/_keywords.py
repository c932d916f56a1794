"""The keyword arguments that many public functions share, as types. Each method's own stand beside its function.

They describe ``**options`` where a method or an overload passes its keywords on to a function that spells them out.
A test keeps each class in step with that function's signature.
"""

from __future__ import annotations

from typing import TypedDict

from ._types import (
    CountsKind,
    Covariates,
    DataKind,
    ScaleMethod,
    Seed,
    ZeroPolicy,
)
from .transforms import TransformLike


class RunKeywords(TypedDict, total=False):
    """The options that every long computation takes."""

    n_jobs: int | None
    progress: bool | None


class TransformKeywords(TypedDict, total=False):
    """The options that choose a transform, which are all that `theory.xi` takes."""

    transform: TransformLike
    b: float | None
    c: float | None


class ScaleKeywords(TypedDict, total=False):
    """The options that choose how location and scale are estimated."""

    scale: ScaleMethod
    zeros: ZeroPolicy
    fit_rows: int | None
    rng: Seed


class StandardizeKeywords(TransformKeywords, ScaleKeywords, RunKeywords, total=False):
    """The options of `loc_scale`."""


class ValueKeywords(StandardizeKeywords, total=False):
    """Those, and what the values are."""

    kind: DataKind


class CountKeywords(StandardizeKeywords, total=False):
    """The options of `loc_scale`, and those for the counts of single cells."""

    kind: CountsKind
    depth: Covariates | None
    within: Covariates | None
