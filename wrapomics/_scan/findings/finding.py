"""What a finding is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

Level: TypeAlias = Literal["act", "look", "note"]
# Programs read these in summary.json, so none may be renamed. docs/report.md describes them.
Kind: TypeAlias = Literal[
    "outlier",
    "mislabelled",
    "duplicate",
    "mixture",
    "sparse",
    "deviating",
    "batch",
    "correction",
    "confounded",
    "association",
    "hidden_groups",
    "drift",
    "blank",
    "precision",
    "composition",
    "sheet",
    "unchecked",
    "checked",
    "values",
]

NAMED = 8  # samples in a sentence; arbitrary


class Finding(NamedTuple):
    """A result, how urgent it is, the section of the report that shows it, and what to do, which may be nothing."""

    level: Level
    kind: Kind
    section: str
    text: str
    next_step: str = ""
    samples: Sequence[str] = ()
    column: str | None = None  # of the sheet
    topic: str = ""  # what the verdict calls the thing that is urgent, or that was not checked
    cell_type: str | None = None


def unchecked(topic: str, text: str, samples: Sequence[str] = (), column: str | None = None) -> Finding:
    """Return the finding that a check could not be made. ``text`` gives the reason."""
    return Finding("note", "unchecked", "coverage", text, "", samples, column, topic)
