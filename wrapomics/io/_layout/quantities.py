"""Find the blocks of columns that hold different quantities of the same samples, and choose one."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..._runtime.messages import listed, option_text
from .._common.errors import FileContentError
from .._common.frames import normal_name
from .table import Table

_MAX_COLUMNS = 20_000  # not tuned
_MAX_AFFIX_WORDS = 5  # not tuned
_MIN_ROWS_TO_COMPARE = 20  # not tuned
_UNLIKE_RATIO = 30  # between the medians of two blocks; groups of samples of one quantity seldom differ so
_REPLICATE = re.compile(r"(?i)(r|rep\w*?)?\W?\d+")
_SEPARATOR = re.compile(r"([^\w)\]]|_)+")
# What is analysed by default, best first: normalised intensities, counts that still show their depth, and then the
# rest.
_PREFERRED = (
    r"lfq|normali[sz]ed (abundance|intensit|area)|(abundances?|intensity|area) normali[sz]ed",
    r"intensit|abundance|quantity|\barea\b|signal|\bnpx\b|\bbeta\b|concentration",
    r"count|\breads\b",
    r"^$",
    r"tpm|[fr]pkm|cpm|height|ibaq|expression|ratio",
)
_SIDE_QUANTITY = re.compile(
    r"\b(spectral|peptides?|psms?|[pq] ?val(ue)?|score|coverage|rt|mz|cv|sd|std ?err|detection|flag|length|snr|fwhm)\b"
)
_QUANTITY = re.compile("|".join([*_PREFERRED[:3], _PREFERRED[4], _SIDE_QUANTITY.pattern, r"\b(raw|norm\w*|log2?)\b"]))
_MAIN_QUANTITY = re.compile(r"intensity|abundance|quantity|peak (area|height)|\b(tpm|[fr]pkm|counts?)\b")


_Quantity = TypeVar("_Quantity")


def choose_quantity(found: Mapping[str, _Quantity], wanted: str | None) -> tuple[str, _Quantity, str]:
    """Return the quantity that the user named, or else the first: its name, its entry, and a sentence on the choice."""
    for name, entry in found.items():
        if wanted is None or normal_name(name) == normal_name(wanted):
            return name, entry, quantity_sentence(name, list(found))
    raise FileContentError(f"{option_text('quantity', wanted)} is not among its quantities: {listed(found, 20)}.")


def quantity_sentence(chosen: str, found: Sequence[str]) -> str:
    """Say which quantity was read, and how to get another."""
    others = [name for name in found if name != chosen]
    return f"The values are {chosen!r}" + (
        f"; {option_text('quantity')} also takes {listed(others)}." if others else "."
    )


class _Block(NamedTuple):
    """Columns whose headers share a prefix or a suffix, by the rest of each header."""

    name: str
    columns: dict[str, int]

    @property
    def words(self) -> str:
        return normal_name(self.name) if self.name != "values" else ""

    @property
    def preference(self) -> tuple[bool, int]:
        rank = next((at for at, pattern in enumerate(_PREFERRED) if re.search(pattern, self.words)), len(_PREFERRED))
        return bool(_SIDE_QUANTITY.search(self.words)), rank


def _blocks(names: Sequence[str]) -> list[_Block]:
    """Return every block of at least two columns. Headers without an affix count as one."""
    by_affix: dict[tuple[str, bool], dict[str, int]] = defaultdict(dict)
    for at, name in enumerate(names):
        cuts = [cut for cut in _SEPARATOR.finditer(name) if cut.start() > 0 and cut.end() < len(name)]
        for cut in cuts[:_MAX_AFFIX_WORDS]:
            by_affix[name[: cut.start()], True][name[cut.end() :]] = at
        for cut in cuts[-_MAX_AFFIX_WORDS:]:
            by_affix[name[cut.end() :], False][name[: cut.start()]] = at
    blocks = [_Block(affix, columns) for (affix, _), columns in by_affix.items() if len(columns) > 1]
    bare = {name: at for at, name in enumerate(names)}
    sample_sets = {tuple(block.columns) for block in blocks if bare.keys() >= block.columns.keys()}
    return blocks + [_Block("values", {name: bare[name] for name in samples}) for samples in sorted(sample_sets)]


def _are_quantities(first: _Block, second: _Block, values: np.ndarray) -> bool:
    """Whether two blocks are two quantities, and not two groups of samples such as WT_1 and KO_1."""
    differing = " ".join(sorted(set(first.words.split()) ^ set(second.words.split())))
    if _QUANTITY.search(differing) and all(_QUANTITY.search(each.words) or not each.words for each in (first, second)):
        return True
    if len(first.columns) < 3 or all(_REPLICATE.fullmatch(name) or len(name) == 1 for name in first.columns):
        return False
    if _REPLICATE.fullmatch(first.name) and _REPLICATE.fullmatch(second.name):
        return False
    return _hold_other_quantities(
        *(values[:1000, [block.columns[name] for name in first.columns]] for block in (first, second))
    )


def _hold_other_quantities(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two blocks differ in size or in having fractions, or each column is a rising function of its partner."""
    sizes = [abs(each[np.isfinite(each) & (each != 0)]) for each in (first, second)]
    if not all(map(len, sizes)):
        return False
    if len(first) >= _MIN_ROWS_TO_COMPARE:
        whole_shares = sorted((each == each.round()).mean() for each in sizes)
        with np.errstate(invalid="ignore"):
            steps = np.diff(np.take_along_axis(second, np.lexsort((second, first), axis=0), axis=0), axis=0)
        is_function = (steps > 0).sum() >= _MIN_ROWS_TO_COMPARE * first.shape[1] / 2 and not (steps < 0).any()
        if (whole_shares[0] < 0.5 and whole_shares[1] == 1) or (
            is_function and not np.array_equal(first, second, True)
        ):
            return True
    # Gaps may have been filled with one small value, which says nothing about the size of the rest.
    low, high = sorted(np.median(each[each > each.min()]) if np.ptp(each) else each[0] for each in sizes)
    return bool(high > _UNLIKE_RATIO * low)


def _family(table: Table) -> list[_Block]:
    """Return the blocks of the same samples that cover the most columns, best first, or none."""
    by_samples: dict[frozenset[str], list[_Block]] = defaultdict(list)
    for block in _blocks(table.columns):
        by_samples[frozenset(block.columns)].append(block)
    families = []
    for blocks in by_samples.values():
        best, *others = sorted(blocks, key=lambda block: block.preference)
        unlike = [block for block in others if _are_quantities(best, block, table.values)]
        is_alone = not others and _MAIN_QUANTITY.search(best.words) and 2 * len(best.columns) > len(table.columns)
        if (unlike and len(unlike) == len(others)) or (is_alone and len(best.columns) < len(table.columns)):
            families.append([best, *unlike])
    # Of two that cover the same columns, the one with the shorter names of samples has stripped more.
    return max(
        families,
        key=lambda family: (len(family) * len(family[0].columns), len(family[0].columns), len(family[0].name)),
        default=[],
    )


def take_one_quantity(table: Table, wanted: str | None) -> None:
    """If the columns are blocks of quantities, keep one under the samples' names, and others as annotation."""
    family = _family(table) if len(table.columns) <= _MAX_COLUMNS else []
    in_blocks = {at for block in family for at in block.columns.values()}
    if 2 * len(in_blocks) <= len(table.columns):
        return
    _, chosen, sentence = choose_quantity({block.name: block for block in family}, wanted)
    rest = [at for at in range(len(table.columns)) if at not in in_blocks]
    if rest:
        table.warnings.append(
            f"Took {listed(table.columns[at] for at in rest)} for annotation, as the values are those of "
            f"{chosen.name!r}."
        )
    if not all(_QUANTITY.search(block.words) for block in family):
        table.warnings.append(
            f"Took the columns for {len(family)} quantities of {len(chosen.columns):,} samples. If each column is a "
            "sample, pass a sample sheet that lists them."
        )
    table.keep_columns(list(chosen.columns.values()), rest)
    table.columns = list(chosen.columns)
    table.quantity = chosen.name
    table.choices.append(sentence)


def take_one_repeated_block(table: Table, wanted: str | None) -> None:
    """If the same headers stand several times over, each time above another quantity, keep one block."""
    counts = Counter(table.columns)
    places = [at for at, name in enumerate(table.columns) if counts[name] > 1]
    names = [table.columns[at] for at in places]
    size = len(set(names))
    if size < 2 or names != names[:size] * (count := len(names) // size) or 2 * len(names) <= len(table.columns):
        return
    first, *others = np.hsplit(table.values[:1000, places], count)
    if all(_hold_other_quantities(first, other) for other in others):
        blocks = {f"block {k + 1}": places[k * size :][:size] for k in range(count)}
        table.quantity, chosen, sentence = choose_quantity(blocks, wanted)
        table.keep_columns(sorted({*range(len(table.columns))} - {*places} | {*chosen}))
        table.warnings.append(f"It has {count} blocks of the same samples. {sentence}")
