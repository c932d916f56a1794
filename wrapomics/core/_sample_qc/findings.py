"""What a check can find."""

from __future__ import annotations

from typing import Literal, NamedTuple

PROBLEM_COLUMNS = ("sample", "problem", "severity", "evidence")  # of the table that users get


class Finding(NamedTuple):
    """One problem of the sample at this position, and a sentence of evidence."""

    sample: int
    problem: Literal["sparse", "outlier", "mislabelled", "mixture", "duplicate"]
    is_clear: bool
    evidence: str
    column: str = ""  # whose label is wrong
    is_either: bool = False  # some labels are clearly wrong, and this sample's is among those that may be
