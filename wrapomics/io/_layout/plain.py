"""Find the header and the roles of the columns in a table of no known format."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from ..._runtime.messages import listed, option_text
from .._common.errors import FileContentError
from .._common.numbers import MISSING, looks_numeric
from .._common.options import ReadOptions
from .._decode.grid import Grid
from .._decode.records import Row, common_width
from .body import Body, Layout, column_of

_SAMPLED_CELLS = 25_000  # a sample; arbitrary
_IDENTIFIER = re.compile(
    r"|ids?|name|mz|m z|mass|.* id|(.* )?(gene|probe|protein|feature|transcript|sample|entrez)s?( ?(id|name))?"
)
SUBJECT_HEADER = re.compile(
    r"(patient|subject|participant|donor|individual|animal|mouse|specimen|cell line|model)s?"
    r"( ?(id|name|no|nr|number|code))?"
)
SAMPLE_HEADER = re.compile(
    r"(parent |client )?samples? ?(id|identifi(er|cation)|name|no|nr|number|code)|client identifier"
)
VARIABLE_HEADER = re.compile(
    r"(.* )?(gene|probe|protein|peptide|feature|transcript|metabolite|compound|lipid|analyte|taxon|otu|asv|mirna|"
    r"symbol|accession|ensembl)s?( ?(id|name|symbol|number)s?)?"
)
_HEADER_OF_NAMES = re.compile(r"((gene|protein|compound|metabolite|feature) )?(id|name|symbol)|description")
_MAX_LEADING_COLUMNS = 12  # that may stand before the samples' names
_ANNOTATION = re.compile(
    r"(gene |transcript |effective |eff |exon |sequence )?length|(entrez|ncbi|hgnc|tax)( ?gene)?( ?id)?|"
    r"(gene|probe|protein|transcript|feature)s?( ?(id|name|symbol|type|biotype))?s?|id|symbol|name|description|"
    r"chr|chrom|chromosome( name)?|seqnames?|strand|gc( content)?|percentage gene gc content|"
    r"base ?mean|log2 ?fold ?change|log ?fc|p ?value|padj|fdr|"
    r"total|sum|mean|average|batch|run|plate|age|group|condition"
)
_POSITION = re.compile(r"(gene |tx ?|chrom ?)?(start|end|stop|width|pos|position)( position| bp)?")
_CHROMOSOME = re.compile(r"chr|chrom|chromosome.*|seqnames?|strand")


# The label of a row of numbers that describes the samples, and is no variable.
_DESCRIBING_ROW = re.compile(
    r"((injection|run|analysis|acquisition|sample) ?)?order|injection|(batch|class|group|plate|run)( ?(id|no|number))?|"
    r"label|condition|replicate|time ?point"
)
_MAX_DESCRIBING_ROWS = 30
_MIN_ROWS_TO_SEE_REPEATS = 8
_LONG_HEAD = 990  # rows; nearly all that the grid's head can hold


class NoHeaderError(FileContentError):
    """The first line of a table looks like values."""


def normal_name(name: str) -> str:
    """Return a name in lower case, with a space for each run of other characters, so that R's dots do not matter."""
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def _numbers_and_words(fields: Sequence[str], missing: Collection[str]) -> tuple[int, list[str]]:
    """Return how many of the fields are numbers, and those that are neither numbers nor gaps."""
    present = [field for field in fields if field not in missing]
    words = [field for field in present if not looks_numeric(field)]
    return len(present) - len(words), words


def is_text(fields: Sequence[str], missing: Collection[str]) -> bool:
    """Return whether a column is text: only words, or varied words with a few numbers among them."""
    numbers, words = _numbers_and_words(fields, missing)
    return bool(words) and (numbers == 0 or (len(set(words)) >= 3 and len(words) >= 3 * numbers))


def _numeric_columns(head: list[Row], width: int, missing: Collection[str]) -> tuple[list[int], list[int]]:
    """Return the columns that are mostly numbers further down, except one of identifiers, and those that are filled."""
    later = [row for row in head if not row.is_comment and len(row.fields) == width]
    later = later[len(later) // 2 :][:20]
    kinds = (_numbers_and_words(column_of(later, at), missing) for at in range(width))
    numeric = [at for at, (numbers, words) in enumerate(kinds) if numbers > len(words)]
    filled = [at for at in range(width) if any(column_of(later, at))]
    return [at for at in numeric if at != filled[0]] or numeric, filled


def _has_describing_label(row: Row) -> bool:
    return bool(_DESCRIBING_ROW.fullmatch(normal_name(next(filter(None, row.fields), ""))))


def _describing_rows(
    head: list[Row], at: int, numeric: list[int], missing: Collection[str]
) -> tuple[list[Row], list[Row]]:
    """Return the rows above and below the header that give each sample a group, a unit or a place in the run."""
    if len(numeric) < 2:
        return [], []

    def is_filled(row: Row) -> bool:
        return not row.is_comment and 2 * sum(map(bool, row.entries(numeric))) > len(numeric)

    below: list[Row] = []
    for position, row in enumerate(head[at + 1 : -1][:_MAX_DESCRIBING_ROWS], at + 1):
        numbers, words = _numbers_and_words(row.entries(numeric), missing)
        if not is_filled(row) or not (_has_describing_label(row) or (words and numbers <= len(numeric) / 4)):
            break
        label = normal_name(row.fields[0])
        if len(set(words)) == 1 and label and not (_has_describing_label(row) or re.search("unit|type", label)):
            break  # a variable that no sample has
        # A word that also stands among the numbers further down, such as "n.d.", is a gap and not a group.
        later = (other.entries(numeric) for other in head[position + 1 :][:200] if words)
        if any(not set(words).isdisjoint(entries) and _numbers_and_words(entries, missing)[0] for entries in later):
            break
        below.append(row)
    return [row for row in head[:at] if is_filled(row)], below


def _find_header(head: list[Row], width: int, numeric: list[int], filled: list[int], missing: Collection[str]) -> int:
    """Return the header's position in the head.

    It is the first row above the numbers that names all their columns, and if there is one, names them distinctly. Or
    else it is the last that does so when shifted right by one, as R writes it.
    """
    if not numeric:
        return next((at for at, row in enumerate(head) if not row.is_comment and len(row.fields) >= width - 1), 0)

    def is_data(row: Row) -> bool:
        numbers, words = _numbers_and_words(row.entries(numeric), missing)
        return (
            not _has_describing_label(row)
            and not row.is_comment
            and len(row.fields) > numeric[-1]
            and numbers >= max(len(words), 1)
        )

    first = next((at for at, row in enumerate(head) if is_data(row)), len(head))

    def names(at: int, shift: int) -> bool:
        fields = [""] * shift + head[at].fields
        named = [fields[column] for column in numeric if column < len(fields) and fields[column]]
        return len(fields) > numeric[-1] and 2 * len(named) > len(numeric) and (not shift or len(fields) == width)

    plain = [at for at in range(first) if not head[at].is_comment]
    candidates = [at for at in plain if names(at, 0)] or [at for at in plain[::-1] if names(at, 1)]
    commented = [at for at in range(first) if head[at].is_comment and names(at, 0)]
    distinct = [at for at in candidates if len(set(head[at].entries(numeric))) == len(numeric)]
    candidates = [at for at in distinct if not _has_describing_label(head[at])] or candidates
    if candidates or commented:
        return candidates[0] if candidates else commented[-1]
    at = min(first, len(head) - 1)
    corner = normal_name(head[at].fields[filled[0]])
    labels = [head[at].fields[column] for column in numeric]
    counting = len(labels) > 2 and labels in ([str(i + start) for i in range(len(labels))] for start in (0, 1))
    # The samples may be numbered, while a later column is headed "Name" or "Gene ID".
    names_a_column = any(_HEADER_OF_NAMES.fullmatch(normal_name(field)) for field in head[at].fields)
    if not (_IDENTIFIER.fullmatch(corner) or counting or names_a_column):
        raise NoHeaderError(
            f"It seems to have no header: line {head[at].line} starts with {listed(head[at].fields, 3)}. "
            f"Pass {option_text('header_line', 0)} to number the columns, or if these are the names, "
            f"{option_text('header_line', head[at].line)}."
        )
    return at


def header_at(grid: Grid, line: int) -> int:
    """Return the position in the head of the header line that the user named."""
    at = next((at for at, row in enumerate(grid.head) if row.line == line), None)
    if at is None:
        raise FileContentError(f"{option_text('header_line', line)} names an empty line, or one too far down.")
    return at


def _distinct_text_column(names: list[str], body: list[Row]) -> int | None:
    """Return the column of text that has a different entry in each row, if there is just one or its header decides."""
    columns = (
        (at, column_of(body, at)) for at, field in enumerate(body[0].fields[: len(names)]) if not looks_numeric(field)
    )
    distinct = [at for at, column in columns if len(set(column)) >= 0.95 * len(column) and is_text(column, MISSING)]
    named = [at for at in distinct if _IDENTIFIER.fullmatch(normal_name(names[at]))]
    return next(iter(named or distinct), None)


def _column_of_samples(names: list[str], body: list[Row], samples: Collection[str]) -> int | None:
    """Return the one among the first columns that names a sample in each row, by its header or by the sheet."""
    leading = {at: column_of(body, at) for at in range(min(len(names), _MAX_LEADING_COLUMNS))}
    distinct = {at: column for at, column in leading.items() if 2 * len(set(column)) > len(column)}
    if not any(name in samples for name in names):
        for at, column in distinct.items():
            if 2 * sum(entry in samples and not looks_numeric(entry) for entry in column) > len(column):
                return at
    first = normal_name(names[0])
    if not (
        VARIABLE_HEADER.fullmatch(first)
        or SAMPLE_HEADER.fullmatch(first)
        or (0 in distinct and is_text(distinct[0], MISSING))
    ):
        for at, column in distinct.items():
            name = normal_name(names[at])
            if SAMPLE_HEADER.fullmatch(name) or (name in {"sample", "samples"} and is_text(column, MISSING)):
                return at
    return None


def _identifier(names: list[str], body: list[Row], options: ReadOptions, samples: Collection[str]) -> int | None:
    """Return the column that names the rows, or None if none does. Raise if the first column looks like values."""
    if options.id_column is not None:
        if options.id_column and options.id_column not in names:
            raise FileContentError(
                f"{option_text('id_column', options.id_column)} is not among its columns: {listed(names, 10)}."
            )
        return names.index(options.id_column) if options.id_column else None
    if (named := _column_of_samples(names, body, samples)) is not None:
        return named
    at = next(at for at in range(len(names)) if names[at] or any(column_of(body, at)))
    column = column_of(body, at)
    name = normal_name(names[at])
    row_numbers = column in ([str(i + start) for i in range(len(column))] for start in (0, 1))
    if row_numbers and name in {"", "x", "idx", "index", "no", "nr", "row", "unnamed 0"} and at + 1 < len(names):
        second = normal_name(names[at + 1])
        if is_text(column_of(body, at + 1), MISSING) or (second and _IDENTIFIER.fullmatch(second)):
            return at + 1
    repeats_itself = len(column) >= _MIN_ROWS_TO_SEE_REPEATS and 2 * len(set(column)) <= len(column)
    is_start_of_long_table = len(set(column)) == 1 and column[0] and len(body) >= _LONG_HEAD  # of one sample at first
    if repeats_itself and not is_start_of_long_table and (other := _distinct_text_column(names, body)) is not None:
        return other
    if not _IDENTIFIER.fullmatch(name) and not _numbers_and_words(column, MISSING)[1]:
        stems = [re.sub(r"\d", "", each) for each in names]
        fractions = sum("." in field or "," in field for field in column)
        if 2 * fractions > len(column) or stems.count(stems[at]) > 1 or 2 * len(set(column)) < len(column):
            if (other := _distinct_text_column(names, body)) is not None:
                return other
            raise FileContentError(
                f"Its first column, {names[at]!r}, looks like values and not like identifiers. If it does name "
                f"the rows, pass {option_text('id_column', names[at])}. If nothing does, pass "
                f"{option_text('id_column', '')}."
            )
    return at


def _could_be_data(at: int, column: list[str], name: str, values: list[int], missing: Collection[str]) -> bool:
    """Whether a column of text stands among the data, has some numbers, or follows it with one word throughout."""
    if not values or _ANNOTATION.fullmatch(name):
        return False
    numbers, words = _numbers_and_words(column, missing)
    return values[0] < at < values[-1] or numbers > 0 or (at > values[-1] and len(set(words)) == 1)


def plain_layout(grid: Grid, options: ReadOptions, samples: Collection[str]) -> Layout:
    """Find the header, and give each column its role.

    A column that is among the sheet's ``samples`` is never annotation.
    """
    head = grid.head
    missing = MISSING | set(options.missing)
    width = common_width([row for row in head if not row.is_comment and len(row.fields) > 1] or head)
    numeric, filled = _numeric_columns(head, width, missing)
    above: list[Row] = []
    below: list[Row] = []
    if options.header_line == 0:
        at, names = -1, ["id", *map(str, range(1, width))]
    else:
        at = (
            header_at(grid, options.header_line)
            if options.header_line
            else _find_header(head, width, numeric, filled, missing)
        )
        names = list(head[at].fields)
        above, below = _describing_rows(head, at, numeric, missing)
    first = at + 1 + len(below)
    body = [row for row in head[first:] if not row.is_comment and len(row.fields) > 1]
    if not body:
        raise FileContentError(
            f"It has no rows of values. If the separator was mistaken, name it with {option_text('sep')}."
        )
    last_column_is_used = any(any(row.fields[width - 1 : width]) for row in body[:20])
    runs_over = any(any(row.fields[width:]) for row in body[:20])
    if len(names) == width - 1 and (
        (last_column_is_used and not runs_over) or not _IDENTIFIER.fullmatch(normal_name(names[0]))
    ):
        names.insert(0, "")  # as R writes it
    named_width = max((j + 1 for j, name in enumerate(names) if name), default=0)
    names = (names + [""] * width)[: max(width, named_width)]
    if unknown := set(options.annotation) - set(names):
        raise FileContentError(f"{option_text('annotation')} names columns that it lacks: {listed(sorted(unknown))}.")
    identifier = _identifier(names, body, options, samples)
    body = body[:: max(len(body) * width // _SAMPLED_CELLS, 1)] if len(body) > 50 else body
    normal = [normal_name(name) for name in names]
    mapped = any(map(_CHROMOSOME.fullmatch, normal))
    values = []
    annotation = []
    by_name = []
    for j, name in enumerate(names):
        column = column_of(body, j)
        known = _ANNOTATION.fullmatch(normal[j]) or (mapped and _POSITION.fullmatch(normal[j]))
        is_row_numbers = not name and identifier is not None and j < identifier
        if j == identifier or is_row_numbers or not (name or any(column)):
            continue
        is_empty_and_first = identifier is not None and j < identifier and not any(column)
        if (
            is_empty_and_first
            or name in options.annotation
            or (name not in samples and (known or is_text(column, missing)))
        ):
            annotation.append(j)
            if name not in options.annotation and not (is_empty_and_first or is_text(column, missing)):
                by_name.append(name)
        elif name:
            values.append(j)
        else:
            raise FileContentError(
                f"Column {j + 1} holds numbers, but has no name in the header on line {head[at].line}."
            )
    unsure = [j for j in annotation if names[j] not in {*by_name, *options.annotation}]
    if ambiguous := [names[j] for j in unsure if _could_be_data(j, column_of(body, j), normal[j], values, missing)]:
        grid.warnings.append(
            f"Took {listed(ambiguous)} for annotation, as it holds text. If it is data, set {option_text('missing')}."
        )
    described_by = [row for row in above if len(row.fields) == len(names) and grid.sep != " "] + below if values else []
    if described_by:
        lines = ", ".join(str(row.line) for row in described_by)
        grid.warnings.append(f"Took line {lines} for a description of the columns, and not for values.")
    return Layout(names, identifier, values, annotation, first, described_by, by_name)


def check_annotation(body: Body, options: ReadOptions) -> None:
    """Raise if a column that the first rows made annotation turns out to hold numbers further down."""
    missing = MISSING | set(options.missing)
    for name, column in body.annotation:
        normal = normal_name(name)
        if name in options.annotation or _ANNOTATION.fullmatch(normal) or _POSITION.fullmatch(normal):
            continue
        if not is_text(column, missing) and _numbers_and_words(column, missing)[0]:
            at = next((at for at, field in enumerate(column) if field not in missing and not looks_numeric(field)), 0)
            raise FileContentError(
                f"Line {body.lines[at]}, column {name!r} has {column[at][:60]!r}, but most of that column is numbers. "
                f"List the word in {option_text('missing')} if it means a gap, or the column in "
                f"{option_text('annotation')}."
            )
