"""Pickle public objects as plain values, so that private classes can be renamed and moved.

From format 2 on, a pickle names only public classes. Each private part of an object is stored as the mapping that its
``to_state`` method returns, under keys that never change. `wrapomics.core` reads the pickles of format 1.
Format 3 adds how models rescale the values, without which an older reader would apply them wrongly.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

State: TypeAlias = Mapping[str, Any]  # numbers, strings, arrays, public objects and more such mappings

PICKLE_FORMAT = 3


class PrivateField(NamedTuple):
    """How one private attribute of a public object is pickled."""

    key: str  # its name in the pickle
    attribute: str
    from_state: Callable[[State], object] | None = None  # undoes the value's ``to_state``; None for a plain value


class PlainPickle:
    """Mixin that pickles public attributes as they are, and those in ``_PRIVATE_FIELDS`` as plain values."""

    _PRIVATE_FIELDS: ClassVar[tuple[PrivateField, ...]] = ()
    _ADDED_FIELDS: ClassVar[tuple[tuple[str, object], ...]] = ()  # those that older pickles lack, with what they meant

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        for field in self._PRIVATE_FIELDS:
            if field.attribute in state:
                value = state.pop(field.attribute)
                is_plain = field.from_state is None or value is None
                state[field.key] = value if is_plain else value.to_state()
        return state | {"format": PICKLE_FORMAT}

    def __setstate__(self, state: State) -> None:
        attributes: dict[str, Any] = dict(self._ADDED_FIELDS) | dict(state)
        version = attributes.pop("format", 1)
        if version > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this wrapomics reads up to "
                f"{PICKLE_FORMAT}. Upgrade wrapomics."
            )
        for field in self._PRIVATE_FIELDS:
            key = f"_{field.key}" if version == 1 else field.key
            if key in attributes:
                value = attributes.pop(key)
                if field.from_state is not None and isinstance(value, Mapping):
                    value = field.from_state(value)
                attributes[field.attribute] = value
        vars(self).update(attributes)
