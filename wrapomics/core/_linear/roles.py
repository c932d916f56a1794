"""Recognise what a column of the sheet stands for, from the words that sheets usually have."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

_MIN_SUBJECTS, _MAX_PER_SUBJECT = 4, 24  # fewer allow no test, and larger ones are of single cells; arbitrary

_SEXES = {"m", "f", "male", "female", "man", "woman", "xx", "xy"}
_BATCH_WORDS = "batch|run|lane|plate|plex|slide|chip|flow ?cell|sentrix ?id|instrument|machine|operator|kit|lot"
_SUBJECT_WORDS = "donor|specimen|patient|subject|individual|indiv|participant|person"
_DONOR_WORDS = f"{_SUBJECT_WORDS}|mouse|animal|litter|pair|cell ?line"
_ORDER_WORDS = (
    r"((run|injection|inj|acquisition|analysis|measurement|sample) ?)?order|(injection|inj)( (no|nr|number|index))?"
)
_GROUP_WORDS = (
    "condition|treatment|arm|class|cluster|leiden|louvain|(sub|geno|cell)?type|strain|tissue|diagnosis|label|category|"
    "cohort|study|site|cent(er|re)|hospital|clinic|region|family|cage|block|rep|replicate|rat|pig|cow|dog|plant"
)
_MEASURE_WORDS = (
    "age|bmi|weight|height|length|size|volume|rin|rqn|pmi|ph|score|count|depth|read|total|purity|percent|pct|fraction|"
    "ratio|duration|order|^n|^num|^number"
)
_LEVEL_WORDS = "dose|dosage|conc|concentration|time|timepoint|minute|hour|day|week|month|year|passage|stage|grade"
_BLANK_WORDS = "blank|blk|ntc|control sample|(neg|negative|extraction|no template|water) ?(control|ctrl)"
_QC_WORDS = r"\b([a-z]?qcs?|qc ?pool|pool(ed)? ?qc|quality control)\b|^pool(ed)?( sample)?$"
_VERDICT_WORDS = r"\b(pass|fail|ok|good|bad|low|flag|outlier|exclude|remove)"


def words(text: object) -> str:
    """Return a name as lower-case words: "sampleType_2" gives "sample type"."""
    return " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)).lower()))


def names_batches(name: object) -> bool:
    """Whether a column is named like something technical that samples share."""
    return bool(re.search(rf"\b({_BATCH_WORDS})(es|s)?\b(?! order)", words(name)))


def names_donors(name: object) -> bool:
    """Whether a column is named like the donors, or like replicates that were made together."""
    return bool(re.fullmatch(rf"({_DONOR_WORDS}|rep|replicate)s? ?(id|name|no|nr|number)?", words(name)))


def holds_repeated_subjects(column: pd.Series) -> bool:
    """Whether a column is named like the donors, and most samples share theirs with a few others.

    Animals and replicates are not taken, as they are often numbered anew in each group.
    """
    if not re.fullmatch(rf"({_SUBJECT_WORDS})s? ?(id|name|no|nr|number)?", words(column.name)):
        return False
    sizes = np.bincount(pd.factorize(column.dropna())[0])
    are_small = len(sizes) >= max(_MIN_SUBJECTS, len(column) / _MAX_PER_SUBJECT)
    return bool(are_small and 2 * sizes[sizes > 1].sum() > len(column))


def names_identifiers(name: object) -> bool:
    """Whether a column is named like the donors, or like any other identifier."""
    return names_donors(name) or bool(re.search(r"\b(p|pt|pat|u?subj|sample)?id$", words(name)))


def names_groups(name: object) -> bool:
    """Whether a column's name ends in a word for groups, as "seq_batch_no" does and "batch_size" does not."""
    ending = rf"\b({_GROUP_WORDS}|{_BATCH_WORDS}|{_DONOR_WORDS}|code)(es|s)?( ?(no|nr|num|number))?$"
    return bool(re.search(ending, words(name)))


def names_measure(name: object) -> bool:
    """Whether a column is named like something that is measured or counted, such as age, or like the run's order."""
    return bool(re.search(rf"\b({_MEASURE_WORDS})s?\b", words(name))) or names_run_order(name)


def names_levels(name: object) -> bool:
    """Whether a column is named like something that a study sets at a few levels, such as a dose or a time."""
    return bool(re.search(rf"\b({_LEVEL_WORDS})s?\b", words(name)))


def holds_sex(column: pd.Series) -> bool:
    """Whether a column holds the sex, by its name or by its values."""
    values = {words(value) for value in column.dropna().unique()}
    return bool(re.search(r"\b(sex|gender)\b", words(column.name))) or (len(values) == 2 and values <= _SEXES)


def may_explain_labels(column: pd.Series) -> bool:
    """Whether a column is one that makes rightly labelled samples differ: the sex, the donor or a batch."""
    return names_batches(column.name) or names_donors(column.name) or holds_sex(column)


def names_run_order(name: object) -> bool:
    """Whether a column is named like each sample's place in the run."""
    return bool(re.fullmatch(_ORDER_WORDS, words(name)))


def names_blanks(text: object) -> bool:
    """Whether a label or a sample's name is one that blanks have."""
    return bool(re.search(rf"\b({_BLANK_WORDS})s?\b", words(text)))


def names_qcs(text: object) -> bool:
    """Whether a label or a sample's name is one that pooled QC samples have, and no verdict of a quality check."""
    plain = words(text)
    return bool(re.search(_QC_WORDS, plain)) and not re.search(_VERDICT_WORDS, plain) and not names_blanks(text)
