"""Checks of the options that public functions share."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from .messages import parameter_name

_Choice = TypeVar("_Choice", bound=str)


def one_of(name: str, value: _Choice, allowed: Collection[str]) -> _Choice:
    """Return ``value`` if it is among ``allowed``, and else raise an error that lists them."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{parameter_name(name)} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def whole_number(name: str, value: object, least: int) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{parameter_name(name)} must be a whole number; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{parameter_name(name)} must be at least {least}; got {value}.")
    return int(value)


def between(name: str, value: object, low: float, high: float, *, ends: bool = False) -> float:
    """Return ``value`` as a float if it lies between the bounds, or on them with ``ends``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{parameter_name(name)} must be a number; got {value!r}.")
    number = float(value)
    if not (low <= number <= high if ends else low < number < high):
        kind = "between" if ends else "strictly between"
        raise ValueError(f"{parameter_name(name)} must lie {kind} {low:g} and {high:g}; got {value}.")
    return number


def as_seed(rng: Any) -> int:
    """Reduce ``rng`` to one integer, which can be stored and repeats the run."""
    if isinstance(rng, Integral) and int(rng) < 2**63:
        return whole_number("rng", rng, 0)
    try:
        return int(np.random.default_rng(rng).integers(2**31))
    except (TypeError, ValueError):
        raise TypeError(f"rng must be a whole number, a NumPy generator or None; got {rng!r}.") from None


def one_name(option: str, value: object) -> None:
    """Raise if an option that names one column was given several names, or the column itself."""
    if isinstance(value, Collection) and not isinstance(value, str):
        raise TypeError(
            f"{option} takes the name of one column; got a {type(value).__name__}. To use several columns, join them "
            "into a new one, as in obs['both'] = obs['a'].astype(str) + '_' + obs['b'].astype(str)."
        )


def name_list(names: str | Iterable[str] | None) -> list[str]:
    """Return one name, none, or any collection of names as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)
