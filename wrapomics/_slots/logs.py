"""Give the methods that compare whole samples their logs, so that they do not take depth for biology."""

from __future__ import annotations

from typing import get_args

from anndata import AnnData

from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import option_text, worded
from .._types import DataKind
from ..core._normalize.analysed import Analysed, analysed
from ..core._normalize.kinds import ValueSample, decide, plainly_need_nothing
from .original import prepared_kind
from .wrapped import check_not_wrapped


def kind_to_assume(adata: AnnData, layer: str | None, kind: DataKind) -> str:
    """Return the checked ``kind``, or ``"none"`` for values that `pp.prepare` has decided on already."""
    is_prepared = layer is None and prepared_kind(adata) is not None
    return "none" if one_of("kind", kind, get_args(DataKind)) == "auto" and is_prepared else kind


def as_logs(adata: AnnData, matrix: Matrix, layer: str | None, kind: DataKind) -> Analysed:
    """Return a matrix of ``adata`` with counts and intensities as logs. Raises if it is wrapped."""
    check_not_wrapped(adata, matrix, layer)
    return analysed(matrix, kind_to_assume(adata, layer, kind))


def check_correctable(matrix: Matrix, kind: str) -> None:
    """Raise for counts and intensities. Their effects multiply, and a result in logs would pass for counts."""
    if one_of("kind", kind, get_args(DataKind)) == "auto" and (0 in matrix.shape or plainly_need_nothing(matrix)):
        return
    if kind != "none" and (found := decide(ValueSample.of(matrix), kind)).what in {"counts", "intensities"}:
        remedy = worded(
            python=f"Run wrapomics.pp.prepare first, or pass {option_text('kind', 'none')} to correct them as they are",
            command_line="Pass --prepare auto",
        )
        raise ValueError(f"Batches are corrected in logs, but the values are {found.what}: {found.reason}. {remedy}.")
