"""Decide whether a column of the sheet holds groups or a quantity.

Numbers and times are quantities, and all else names groups. A quantity with few levels may be either. So a design takes
it as linear and says so, a test of the sheet takes it as groups, and a correlation takes its ranks.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from ..._runtime.messages import option_text, worded

_MAX_LEVELS = 12  # arbitrary
_MAX_GROUPS = 30  # a column with more names things such as donors, and not groups; arbitrary


def is_quantity(column: pd.Series) -> bool:
    """Whether a covariate holds numbers or times, and not the names of groups."""
    is_number = types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
    return bool(is_number or types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column))


def quantity_values(column: pd.Series) -> np.ndarray:
    """Return a quantity as floats, with times in seconds."""
    if types.is_datetime64_any_dtype(column):
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if types.is_timedelta64_dtype(column):
        column = column.dt.total_seconds()
    return np.asarray(column.to_numpy(np.float64))


def run_order(column: pd.Series) -> np.ndarray:
    """Return a column of numbers, of times, or of times as ISO text, as floats. Raises for any other text."""
    if is_quantity(column):
        return quantity_values(column)
    try:
        return quantity_values(pd.to_datetime(column.astype(object), format="ISO8601", utc=True))
    except (ValueError, TypeError):
        raise TypeError(
            f"{option_text('order')} must name a column of numbers or times, and {column.name!r} holds text. Write "
            "times as 2024-01-31 14:05."
        ) from None


def places_in_run(order: pd.Series, batch: pd.Series | None) -> tuple[np.ndarray, bool]:
    """Return where to draw each sample along the run, and whether the order starts anew in each batch.

    Times become ranks, and batches whose orders start anew follow each other.
    """
    places = pd.Series(run_order(order))
    if batch is not None:
        table = pd.DataFrame({"batch": pd.factorize(batch, sort=True)[0], "place": places}).dropna()
        if table["place"].duplicated().sum() - table.duplicated().sum() > len(table) / 4:
            return table.groupby(["batch", "place"]).ngroup().reindex(places.index).to_numpy(float) + 1, True
    return (places if types.is_numeric_dtype(order) else places.rank()).to_numpy(), False


def _plain(label: str) -> str:
    return label.removesuffix(".0").removesuffix(" 00:00:00")


def label_codes(known: Iterable[object], column: pd.Series) -> np.ndarray:
    """Return each label's position among the ``known`` ones, or -1.

    They are compared as text, in which 2.0 is 2 and a day's midnight is that day.
    """
    texts = [str(label) for label in known]
    places = {_plain(text): at for at, text in enumerate(texts)} | {text: at for at, text in enumerate(texts)}
    codes, labels = pd.factorize(column)
    of_labels = [places.get(str(label), places.get(_plain(str(label)), -1)) for label in labels]
    return np.array([*of_labels, -1])[codes]


def group_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the covariates that divide the samples into groups."""
    return [name for name, column in table.items() if not is_quantity(column) or column.nunique() == 2]


def has_few_levels(n_levels: int, n: int) -> bool:
    """Whether n numbers with so many distinct values are levels, as doses, stages and numbered groups are."""
    return n_levels <= min(_MAX_LEVELS, n / 2)


def may_number_groups(column: pd.Series) -> bool:
    """Whether a quantity takes so few whole numbers that they may be the names of groups."""
    if not (types.is_numeric_dtype(column) and is_quantity(column)):
        return False
    return bool(column.nunique() > 2 and has_few_levels(column.nunique(), len(column)) and (column % 1 == 0).all())


def quantity_notes(table: pd.DataFrame) -> list[str]:
    """Return a sentence on each column that is taken as a quantity, but may number groups."""
    remedy = worded(python="Make it categorical", command_line="Write them as words")
    return [
        f"The covariate {name!r} holds numbers, so its effect is taken as linear. {remedy} if they name groups."
        for name, column in table.items()
        if may_number_groups(column)
    ]


def as_numbers(name: str, column: pd.Series) -> dict[str, np.ndarray]:
    """Return a quantity as it is, and groups as a 0/1 column for each, or for the second of two."""
    if is_quantity(column) or types.is_bool_dtype(column):
        values = quantity_values(column if is_quantity(column) else column.astype("Float64"))
        return {name: np.where(np.isfinite(values), values, np.nan)}
    groups = pd.Categorical(column).remove_unused_categories()
    count = len(groups.categories)
    if count > _MAX_GROUPS or count == column.count():
        return {}
    shown = range(1 if count == 2 else 0, count)
    return {f"{name}: {groups.categories[at]}": np.where(groups.codes < 0, np.nan, groups.codes == at) for at in shown}
