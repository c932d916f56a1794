"""Store the parts of a model as plain values."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from .pickling import State


@dataclass(frozen=True, kw_only=True)
class Part:
    """A part of a model whose fields are numbers, strings, arrays and public objects.

    Pickles and AnnData store the fields under their own names, so to rename one takes a migration.
    """

    PER_VARIABLE: ClassVar[tuple[str, ...]] = ()

    def variables(self, chosen: slice | np.ndarray) -> Self:
        """Return the part for some of its variables."""
        return replace(self, **{name: getattr(self, name)[chosen] for name in self.PER_VARIABLE})

    def to_state(self) -> State:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the part from `to_state`."""
        return cls(**{field.name: state[field.name] for field in fields(cls)})
