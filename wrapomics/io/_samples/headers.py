"""What the header of a column of numbers says about it."""

from __future__ import annotations

import re
from functools import lru_cache

from .._layout.plain import normal_name

# A header that is made of these words alone describes the variables. Samples are not named so.
_ANNOTATION_WORDS = frozenset(
    """aas abundance adj adjusted all and average avg best calc ccs change charge charges combined confidence copies
    count counts coverage cv da delta detection entrez error exp fdr fold fraction gene group groups ibaq id ids in
    index intensity kda length lengths lod log log2 log10 lfq m mass match max mean median min mol molecular ms mw mz n
    neutral number of p pep peptide peptides pi position ppm precursor prob probability protein proteins psm psms pval
    pvalue q qvalue rank ratio razor retention ri row rt rtmed rtmin rtmax mzmed mzmin mzmax npeaks score sd sec
    sequence sequences spectral std sum taxid time top total unique value variance weight z""".split()  # noqa: SIM905
)
_TOO_SHORT_TO_TELL = {"m", "n", "p", "q", "z", "in", "of", "ms", "da", "exp", "all", "top", "min", "max", "sd", "cv"}
# These mark a statistic wherever they stand in a header, as in "log2FC KO vs WT".
_STATISTICS = {
    "probability": r"(adj |raw )?[pq] ?val(ue)?s?|p ?adj(usted)?|adj p|l?fdr|fwer|bonferroni|anova|ppde|ppee",
    "change": r"log ?(2|10)? ?(fc|fold ?changes?)|fold ?changes?|lfc|l2fc|post ?fc",
    "test": r"[tfz] ?(stat(istic)?|test)|lfc ?se|wald",
    "level": r"base ?mean[ab]?|ave ?expr|log ?cpm|mean|average|avg|median|"
    r"std ?(dev|err)|stdev|standard (deviation|error)",
}
_STATISTIC = re.compile("|".join(rf"\b(?P<{kind}>{pattern})\b" for kind, pattern in _STATISTICS.items()))
# These may name a sample too, so the values decide.
_PERHAPS_STATISTIC = re.compile(
    r"^(t|f|b|p|q|z|lr|se|df)$|\b(ratios?|fc|fold|stat|statistics?|scores?|sd|sem|cv|rsd|var|variance|diff|difference|vs|"
    r"versus|total|sum|max|min|rank|peptides?|psms?|mass|mw|weight|coverage|dispersion|beta|coef|effect|vip|auc|"
    r"significant|prob|probability|number|length|log|log2|log10|rt|mz|a ?mean)\b"
)
_TRAIT = re.compile(
    r"(sample |injection |run |acquisition |sequence |well |batch |class |group |subject |patient )?"
    r"(idx|index|order|position|no|nr|number|id|code)|age( .*)?|sex|gender|bmi|(body )?(weight|height)( kg| cm| g)?|"
    r"time( ?point)?|days?|weeks?|months?|years?|hours?|visit|dose|dilution|class|labels?|rep(licate)?|rin|pmi|cohort|"
    r"diagnosis|disease|status|outcome|stage|grade|treatment|genotype|smok(er|ing)|site|subject|patient|donor|"
    r"injection|qc|response|survival( .*)?|event|lane|volume|"
    r"n ?(count|feature|genes?|umi|reads)( .*)?|total (counts|reads|umis?)( .*)?|(percent|pct) .+|(.+ )?clusters?|"
    r"leiden|louvain|(x )?(umap|t ?sne) ?\d|pc \d+|(lib(rary)? size|size factor|norm factor)s?|"
    r"depth|doublet.*|(s|g2m) score"
)


@lru_cache(maxsize=4096)
def _words(name: str) -> str:
    """Return the normal name, with words that are run together apart, as in "meanWT"."""
    return normal_name(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))


def describes_variables(name: str) -> bool:
    """Whether a whole header is one such as "Unique peptides"."""
    words = normal_name(name).split()
    return bool(words) and _ANNOTATION_WORDS.issuperset(words) and " ".join(words) not in _TOO_SHORT_TO_TELL


def statistic_in(name: str) -> str | None:
    """Return the kind of statistic that a header plainly names, or None."""
    found = _STATISTIC.search(_words(name)) or _STATISTIC.search(normal_name(name))
    return found.lastgroup if found else None


def may_be_statistic(name: str) -> bool:
    """Whether a header has a word of statistics, which a sample's name might also have."""
    return bool(_PERHAPS_STATISTIC.search(_words(name)) or "/" in name or statistic_in(name))


def is_spread_of_group(name: str) -> bool:
    """Whether a header is one such as "SD treated". With a number it may be a rat of that strain."""
    return bool(re.search(r"\b(sd|sem|cv|rsd)\b", _words(name))) and not re.search(r"\d", name)


def describes_samples(name: str) -> bool:
    """Whether a whole header is one such as "Age" or "Injection order"."""
    return bool(_TRAIT.fullmatch(_words(name)))
