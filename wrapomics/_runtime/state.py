"""Store the parts of a model as plain values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from .pickling import State


@dataclass(frozen=True, kw_only=True)
class Part:
    """A part of a model whose fields are numbers, strings, arrays, public objects and other parts.

    Pickles and AnnData store the fields under their own names, so to rename one takes a migration.
    """

    PER_VARIABLE: ClassVar[tuple[str, ...]] = ()
    PARTS: ClassVar[Mapping[str, type[Part]]] = {}  # the fields that are parts themselves

    def variables(self, chosen: slice | np.ndarray) -> Self:
        """Return the part for some of its variables."""
        parts = {name: getattr(self, name).variables(chosen) for name in self.PARTS}
        return replace(self, **parts, **{name: getattr(self, name)[chosen] for name in self.PER_VARIABLE})

    def to_state(self) -> State:
        """Return the fields by name."""
        parts = {name: getattr(self, name).to_state() for name in self.PARTS}
        return {field.name: getattr(self, field.name) for field in fields(self)} | parts

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the part from `to_state`."""
        parts = {name: part.from_state(state[name]) for name, part in cls.PARTS.items()}
        return cls(**{field.name: state[field.name] for field in fields(cls)} | parts)
