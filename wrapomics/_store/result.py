"""Turn the fields of a result into the slots of an AnnData, and read those back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._matrix import Matrix, as_matrix, is_lazy
from .._runtime.messages import listed, warn
from .._schema import Axis, Field, Part, schema, stored_names
from .._types import LabelledValues
from .reading import (
    loaded_state,
    matrix_name,
    read_matrix,
    read_record,
    stored_method,
    verbatim_column,
    written_columns,
)
from .writing import FIT_LAYERS, record, storable_state

if TYPE_CHECKING:
    from anndata import AnnData

IfStale: TypeAlias = Literal["raise", "warn", "use"]
_Part = TypeVar("_Part", bound=Part)


def _slot_name(key: str, name: str) -> str:
    return f"{key}_{name}" if name else key


def _gather(result: object, slots: dict[str, dict[str, Any]]) -> None:
    """Add each field that has an axis to the ``slots``, under its stored name."""
    for field in schema(type(result)):
        value = getattr(result, field.attribute)
        if field.part is not None and field.axis == "var":
            _gather(value, slots)
        elif field.axis is not None and field.is_in_anndata:
            if value is not None and field.categories is not None:
                value = pd.Categorical.from_codes(value, list(field.categories)).remove_unused_categories()
            elif value is not None and field.part is not None:
                value = storable_state(value.to_state())
            slots.setdefault(field.axis, {})[field.stored_name] = value


def slots_of(key: str, params: Mapping[str, Any], *results: object, **more: Mapping[str, Any]) -> dict[str, Any]:
    """Return the slots for `write`: the fields of the ``results``, and ``more`` items for each axis by stored name.

    An item that is None removes what an earlier result has left there.
    """
    slots: dict[str, dict[str, Any]] = {}
    for result in results:
        _gather(result, slots)
    for axis, items in more.items():
        slots.setdefault(axis, {}).update(items)
    details = {name: value for name, value in slots.pop("uns", {}).items() if value is not None}
    named = {axis: {_slot_name(key, name): value for name, value in items.items()} for axis, items in slots.items()}
    return named | {"uns": {key: record(params, **details)}}


class StaleFitError(ValueError):
    """The values have changed since a stored fit was made on them."""


class Evidence(NamedTuple):
    """What a stored fit keeps that shows whether its values are still the same."""

    layers: tuple[str, ...]
    # Given some rows of the values, their span and the same rows of the layers, it says whether they agree.
    agrees: Callable[..., bool]
    values: Matrix | None = None  # if they are not the analysed matrix itself


@dataclass(frozen=True)
class StoredResult:
    """The slots whose names start with ``key``, and their ``entry`` in ``uns``.

    The AnnData may have been subset, reordered or saved since they were written.
    """

    adata: AnnData
    key: str
    entry: dict[str, Any]

    MAKERS: ClassVar[tuple[str, ...]] = ()  # the functions that write it, such as "tl.outliers"

    def __init_subclass__(cls, *, protects: type | None = None) -> None:
        """Keep other calls from overwriting the layers of the result class that it ``protects``."""
        if protects is not None:
            FIT_LAYERS.update(dict.fromkeys(cls._methods(), stored_names(protects, "layers")))

    @classmethod
    def _methods(cls) -> list[str]:
        return [maker.partition(".")[2] for maker in cls.MAKERS]

    @classmethod
    def of(cls, adata: AnnData, key: str) -> Self:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, f"wrapomics.{cls.MAKERS[0]}")
        if stored_method(adata, key) not in cls._methods():
            others = [name for name in adata.uns if stored_method(adata, name) in cls._methods()]
            advice = f"Use the key {listed(others)}." if others else "Run that first."
            raise ValueError(f"adata.uns[{key!r}] is not a result of {' or '.join(cls.MAKERS)}. {advice}")
        return cls(adata, key, entry)

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, as plain Python values."""
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.entry["params"].items()
        }

    def has(self, axis: Axis, name: str) -> bool:
        """Return whether the result wrote this item, and that is still there."""
        if axis == "uns":
            return name in self.entry
        present = written_columns(self.adata, self.key, axis) if axis in {"obs", "var"} else getattr(self.adata, axis)
        return _slot_name(self.key, name) in present

    def slot(self, axis: Axis, name: str) -> LabelledValues:
        """Return an item by its axis and its stored name, and raise with advice if it is gone."""
        holder, name = (self.entry, name) if axis == "uns" else (getattr(self.adata, axis), _slot_name(self.key, name))
        if name not in holder:
            place = f"uns[{self.key!r}]" if axis == "uns" else axis
            raise ValueError(
                f"The stored fit lacks adata.{place}[{name!r}]. Run wrapomics.tl.{self.params['method']} again."
            )
        return verbatim_column(self.adata, axis, name).to_numpy() if axis in {"obs", "var"} else holder[name]

    def obs(self, name: str) -> np.ndarray:
        """Return one of the result's columns of ``obs``."""
        return np.asarray(self.slot("obs", name))

    def var(self, name: str) -> np.ndarray:
        """Return one of the result's columns of ``var``."""
        return np.asarray(self.slot("var", name))

    def layer(self, name: str) -> Matrix:
        """Return one of the result's layers."""
        return as_matrix(self.slot("layers", name))

    def _field(self, field: Field) -> object:
        assert field.axis is not None
        value = self.slot(field.axis, field.stored_name)
        if field.categories is not None:
            return pd.Index(field.categories).get_indexer(value).astype(np.int8)
        return field.restored(loaded_state({"": value})[""]) if field.axis == "uns" else value

    def read(self, cls: type[_Part], **given: object) -> _Part:
        """Rebuild a part from its slots. Fields that have no slot of their own must be ``given``, or have a default."""
        for field in schema(cls):
            if field.axis is None or field.attribute in given:
                continue
            if not hasattr(cls, field.attribute) or self.has(field.axis, field.stored_name):
                given[field.attribute] = self._field(field)
        return cls(**given)

    def data(self) -> Matrix:
        """Return the matrix that was analysed, as it is now."""
        return read_matrix(self.adata, self.params.get("layer"))

    def evidence(self) -> Evidence | None:
        """Return what shows a change of the analysed values, or None if nothing can."""
        return None

    def values_changed(self) -> bool:
        """Return whether the analysed values differ from those that the fit was made on."""
        if (evidence := self.evidence()) is None:
            return False
        values = self.data() if evidence.values is None else evidence.values
        return not all(values.by_rows(evidence.agrees, beside=[self.layer(name) for name in evidence.layers]))

    def _is_in_memory(self) -> bool:
        layer = self.params.get("layer")
        values = self.adata.X if layer is None else self.adata.layers.get(layer)
        if values is None or is_lazy(values) or not self.has("layers", "residuals"):
            return False
        return self.layer("residuals").in_memory

    def checked(self, if_stale: IfStale) -> Self:
        """Return the result, after a check that its values have not changed since.

        ``"warn"`` is for plots, which show no values, and does not read data on disk. ``"use"`` checks nothing.
        """
        name = matrix_name(self.params.get("layer"))
        changed = f"The values in adata.{name} have changed since the fit in uns[{self.key!r}] was made"
        if if_stale == "raise" and self.values_changed():
            raise StaleFitError(
                f"{changed}, so its flags no longer describe them. Run wrapomics.tl.{self.params['method']} again, or "
                "keep the analysed values in a layer."
            )
        if if_stale == "warn" and self._is_in_memory() and self.values_changed():
            warn(f"{changed}. The plot shows the fit of the earlier values.")
        return self
