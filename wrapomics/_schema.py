"""Declare the fields of results and models once. Their labels, their slots in an AnnData and their pickles follow.

A field names its axis as AnnData does: ``"layers"`` for one number for each value, ``"obs"`` for one for each sample,
``"var"`` for one for each variable, and so on. `wrapomics._store` writes and reads the slots.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypeVar, cast

import numpy as np

from ._migration import PICKLE_FORMAT, upgraded_pickle

if TYPE_CHECKING:
    import pandas as pd

    from ._matrix import Matrix

Axis: TypeAlias = Literal["layers", "obs", "var", "obsm", "varm", "obsp", "varp", "uns"]
State: TypeAlias = Mapping[str, Any]  # numbers, strings, arrays, public objects and more such mappings
_Result = TypeVar("_Result", bound="Pickled")


@dataclass(eq=False)
class Field:
    """What `stored` declares. As a class attribute it gives the field's default, or says that there is none."""

    axis: Axis | None = None
    name: str | None = None
    pickled_as: str | None = None
    part: type[Part] | Callable[[State], object] | None = None
    categories: np.ndarray | None = None
    default: Any = dataclasses.field(default_factory=lambda: MISSING)
    is_transient: bool = False
    is_in_anndata: bool = True
    attribute: str = ""

    def __set_name__(self, owner: type, attribute: str) -> None:
        self.attribute = attribute

    def __get__(self, instance: object, owner: type) -> Any:
        if self.default is MISSING:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self.attribute!r}")
        return self.default

    @property
    def stored_name(self) -> str:
        """The name in an AnnData, after the result's key, and that of a labelled Series."""
        return self.attribute.lstrip("_") if self.name is None else self.name

    @property
    def key(self) -> str:
        """The name in a state."""
        return self.pickled_as or self.stored_name

    def plain(self, value: Any) -> Any:
        """Return the value as a state holds it."""
        return value if self.part is None or value is None else value.to_state()

    def restored(self, value: Any) -> Any:
        """Undo `plain`."""
        if self.part is None or not isinstance(value, Mapping):
            return value
        return getattr(self.part, "from_state", self.part)(value)  # type: ignore[call-arg]


def stored(
    axis: Axis | None = None,
    name: str | None = None,
    *,
    pickled_as: str | None = None,
    part: type[Part] | Callable[[State], object] | None = None,
    categories: np.ndarray | None = None,
    default: object = MISSING,
) -> Any:
    """Declare a field of a `Part` or of a `Pickled` object.

    Parameters
    ----------
    axis
        What it has an entry for, and so its slot in an AnnData. Without one, it is only pickled.
    name
        Its stored name, which never changes. The default is the attribute's, without a leading underscore. An empty
        name stands for the result's key itself.
    pickled_as
        Its name in pickles, where that differs.
    part
        The class of a field that is a `Part`, or a function that rebuilds it from its state. With the axis ``"var"``,
        its own fields follow the variables and go to their own slots.
    categories
        The names that its integer codes stand for.
    default
        Its default. What was stored before the field existed gets this too.
    """
    return Field(axis, name, pickled_as, part, categories, default)


def returned(axis: Axis, name: str | None = None, *, default: object = MISSING) -> Any:
    """Declare a field of a result that is labelled and pickled, but has no slot in an AnnData."""
    return Field(axis, name, default=default, is_in_anndata=False)


def transient(default: object = None) -> Any:
    """Declare a field that only a new fit has, and that is never stored."""
    return Field(default=default, is_transient=True)


# The plain type, since mypy takes the class of a dataclass for unhashable.
@cast("Callable[[Any], Callable[[type], tuple[Field, ...]]]", cache)
def schema(cls: type) -> tuple[Field, ...]:
    """Return the fields of a class that are stored. A `Part` also stores those that it does not declare."""
    found = {}
    if issubclass(cls, Part):
        found = {each.name: Field(attribute=each.name) for each in dataclasses.fields(cls)}
    for base in reversed(cls.__mro__):
        found |= {name: value for name, value in vars(base).items() if isinstance(value, Field)}
    return tuple(field for field in found.values() if not field.is_transient)


def stored_names(cls: type, axis: Axis) -> list[str]:
    """Return the stored names of the fields in one slot of an AnnData."""
    return [field.stored_name for field in schema(cls) if field.axis == axis and field.is_in_anndata]


@dataclass(frozen=True, kw_only=True)
class Part:
    """A private part of a model. It is stored as plain values, so that its class can be renamed and moved."""

    def to_state(self) -> dict[str, Any]:
        """Return the fields as plain values, under their stored names."""
        return {field.key: field.plain(getattr(self, field.attribute)) for field in schema(type(self))}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the part from `to_state`."""
        return cls(**{field.attribute: field.restored(state[field.key]) for field in schema(cls) if field.key in state})

    def per_variable(self) -> dict[str, Any]:
        """Return the arrays that have a row for each variable, by attribute."""
        arrays = [field for field in schema(type(self)) if field.axis in {"var", "varm"} and field.part is None]
        return {field.attribute: getattr(self, field.attribute) for field in arrays}

    def variables(self, chosen: slice | np.ndarray) -> Self:
        """Return the part for some of its variables."""
        parts = {field.attribute for field in schema(type(self)) if field.axis == "var" and field.part is not None}
        changes: dict[str, Any] = {name: values[chosen] for name, values in self.per_variable().items()}
        return replace(
            self, **changes, **{name: (own := getattr(self, name)) and own.variables(chosen) for name in parts}
        )


class Pickled:
    """A public object whose pickle names only public classes. It holds the private fields as plain values.

    A private field with an axis is for an AnnData alone, and is left out.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        for field in schema(type(self)):
            if field.attribute.startswith("_") and field.attribute in state:
                value = state.pop(field.attribute)
                if field.axis is None:
                    state[field.key] = field.plain(value)
        return state | {"format": PICKLE_FORMAT}

    def __setstate__(self, state: State) -> None:
        private = [field for field in schema(type(self)) if field.attribute.startswith("_") and field.axis is None]
        attributes = upgraded_pickle(type(self), state, [field.key for field in private])
        for field in private:
            if field.key in attributes:
                attributes[field.attribute] = field.restored(attributes.pop(field.key))
        vars(self).update(attributes)


def labelled(result: _Result, matrix: Matrix, columns: pd.Index | None = None, **given: object) -> _Result:
    """Return a result with the labels of the ``matrix`` that it is of, and its matrices in that kind of container.

    ``columns`` label the fields on the axes ``"obsm"`` and ``"varm"``. Fields that are ``given`` take that value.
    """
    labels = matrix.labels
    of_variables = replace(labels, vector=False)
    label: dict[Axis | None, Callable[[Any, str], object]] = {
        "layers": lambda values, _: labels.like_input(matrix.as_input_type(values)),
        "obs": labels.per_row,
        "var": of_variables.per_variable,
        "obsm": lambda values, _: labels.table(values, labels.index, columns),
        "varm": lambda values, _: labels.table(values, labels.columns, columns),
        "varp": lambda values, _: labels.table(values, labels.columns, labels.columns),
    }
    for field in schema(type(result)):
        values = getattr(result, field.attribute)
        if field.attribute in given or field.axis not in label or values is None:
            continue
        if field.categories is not None:
            values = field.categories[values]
        is_private = field.attribute.startswith("_")
        given[field.attribute] = None if is_private else label[field.axis](values, field.stored_name)
    return replace(result, **given)  # type: ignore[type-var]
