"""What headers and names say. Patterns for headers match the whole of a `normal_name`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from .._common.frames import normal_name

_ID = r" ?(id|identifi(er|cation)|name|no|nr|num|number|code|label)s?"

# Headers of a column that names samples, subjects, variables, or any of these.
SAMPLE_HEADER = re.compile(rf"(parent |client )?samples?{_ID}|client identifier")
SUBJECT_HEADER = re.compile(
    r"(patient|subject|subj|participant|donor|individual|person|animal|mouse|mice|rat|plant|specimen|cell ?line|model|"
    rf"library|bio ?sample|file)s?({_ID})?|(pat|pt|p|s|usubj|case|cell|record|study) ?id|seqn"
)
VARIABLE_HEADER = re.compile(
    r"(.* )?(gene|probe( ?set)?|protein|peptide|feature|transcript|metabolite|compound|lipid|analyte|taxon|taxa|otu|"
    rf"asv|mi(cro)?rna|symbol|accession|ensembl|entrez(gene)?|uniprot|cytokine|(bio)?marker|target|detector|primer)s?"
    rf"({_ID}| ?symbols?)?|id ref"
)
IDENTIFIER_HEADER = re.compile(
    rf"|x|x1|1|unnamed 0|row ?names?|idx|index|no|nr|row|ids?|names?|samples?|(.* )?id|id .*|bar ?code|"
    rf"{SAMPLE_HEADER.pattern}|{SUBJECT_HEADER.pattern}|{VARIABLE_HEADER.pattern}"
)

# Headers of what a study's design gives each sample, of what is known of a subject, and of how it was run.
DESIGN_HEADER = re.compile(
    r"(sample |study |exp(erimental)? |treatment )?(treatment|trt|condition|group|class|arm|cohort|genotype|strain|"
    r"tissue|organ|region|cell ?type|diet|drug|stim(ulus|ulation)?|dose|dilution|experiment|a?visit|time( ?point)?|"
    rf"day|week|month|hour|[dh]pi|(bio(l|logical)? ?|b)?rep(l|licate)?)s?({_ID}| h| min| hrs?| days| hours)?|"
    r"(.* )?(date( ?time)?|charttime)"
)
TRAIT_HEADER = re.compile(
    r"sex|gender|age( .*)?|diagnosis|disease|outcome|race|ethnicity|smok(e|er|ing)|treatment|genotype|condition|"
    r"time ?point|visit|sample ?type"
)
TECHNICAL_REPEAT_HEADER = re.compile(rf"(t|tech(nical)?|pcr|qpcr) ?(rep(l|licate)?|r)s?({_ID})?")
PLACE_HEADER = re.compile(
    rf"(well|plate|batch|run|lane|pos|position|location|injection)({_ID}| position| row| col(umn)?| set)?|"
    r"((injection|run|analysis|acquisition|sample) ?)?order|(.* )?(comment|note|remark)s?|colou?r|total events"
)
# Among many variables, these too describe the samples. In a small table they may be what was measured.
COVARIATE_HEADER = re.compile(
    r"bmi|(body )?(weight|height)( kg| cm| g)?|years?|labels?|rin|pmi|status|stage|grade|site|qc|response|"
    r"survival( .*)?|event|volume|n ?(count|feature|genes?|umi|reads)( .*)?|num ?otus|total( (counts|reads|umis?).*)?|"
    r"(percent|pct) (mt|mito|ribo|counts).*|(.+ )?clusters?|leiden|louvain|(x )?(umap|t ?sne) ?\d|pc \d+|"
    r"(lib(rary)? size|size factor|norm factor)s?|depth|doublet.*|(s|g2m) score"
)

# Headers of what describes a gene or a peak.
FEATURE_HEADER = re.compile(
    r"(gene |transcript |effective |eff |exon |sequence )?length|(entrez|ncbi|hgnc|tax)( ?gene)?( ?id)?|"
    r"(gene|probe|protein|transcript|feature)s?( ?(id|name|symbol|type|biotype))?s?|symbol|"
    r"chr|chrom|chromosome( name)?|seqnames?|strand|gc( content)?|percentage gene gc content|"
    r"(gene |tx ?|chrom ?)?(start|end|stop|width|pos|position)( position| bp)?"
)
PEAK_HEADER = re.compile(
    r"(metabolite|compound|lipid)s?( ?(name|id))?|(row |average )?(m ?z|mzmed|retention (time( min)?|index))|hmdb( id)?"
)
_FEATURE_WORDS = frozenset(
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
_PERHAPS_STATISTIC = re.compile(
    r"^(t|f|b|p|q|z|lr|se|df)$|\b(ratios?|fc|fold|stat|statistics?|scores?|sd|sem|cv|rsd|var|variance|diff|difference|vs|"
    r"versus|total|sum|max|min|rank|peptides?|psms?|mass|mw|weight|coverage|dispersion|beta|coef|effect|vip|auc|"
    r"significant|prob|probability|number|length|log|log2|log10|rt|mz|a ?mean)\b"
)

_VARIABLE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{6}|ILMN_|A_\d\d_P\d|cg\d{8}|X?\d+_(\w_)?at$|(OTU|ASV|Otu|Zotu)_?\d|FBgn|AT\dG\d{5}|WBGene|"
    r"(hsa|mmu|rno)[-.]|(miR|let)[-.]?\d|[NX][MRP]_\d{6}|HMDB\d|(sp|tr)\||[OPQ]\d[A-Z\d]{3}\d(-\d+)?;|"
    r"Y[A-P][LR]\d{3}[CW]|\S+ \(\d+\)$|seq\.\d|M\d+T\d+|[dkpcofgs]__|[A-Za-z]{2,6}[ (](O-|P-|d)?\d\d:\d|chr\w+[:_]\d|"
    r"g\d+$|(?i:gene|protein|metab\w*|compound|analyte|peak|feature|probe|taxon|var(iable)?)[ _.]?(id_?)?\d|"
    r".*[ (\[_][munpµμ]?(g|mol|I?U)/[dm]?[lL]"
)
_SAMPLE_ID = re.compile(
    r"[Ss]\d+$|P\d{3,4}$|GSM\d|[SED]RR\d|SAM[NED]|TCGA[-.]|GTEX[-.]|ACH-\d|TARGET-|C3[LN]-|(.*[_.-])?"
    r"[ACGT]{14,16}([-_.]\w+)?$|"
    r"(?i:(.*[ _.-])?(sample|patient|pat|pt|subject|subj|ind|donor|mouse|animal|cell|qc|blank|control|ctrl|rep)"
    r"[ _.-]?\d+$|.*\.(bam|raw|cel|mzml)$)"
)
# Common genes, cytokines, metabolites and clinical tests, without their punctuation. Few panels lack all of them.
_FAMILIAR = re.compile(
    r"b?actin|actb|gapdh|b2m|18s|eef1a1|rp[ls]p?\d+a?|ppia|hprt1?|tbp|pgk1|ldha|vim|tubb|malat1|a1bg|a2m|aaas|aacs|aamp|"
    r"abc[abc]\d+|slc\d+a\d+|z(nf|fp)\d+|krt\d+|col\d+a\d|mmp\d+|tp53|myc|egfr|kras|stat\d|foxp3|jun|fos|apo[abce]\d?|"
    r"[hm]?(il\d+(a|b|ra|p\d0|alpha|beta|α|β)?|tnf\w{0,5}|ifn\w{1,5}|tgfb\w*|c[cx]c?l\d+|g?m?csf|vegfa?|mcp\d|mip\d\w|"
    r"ip10|rantes|eotaxin)|alanine|glycine|valine|(iso)?leucine|serine|proline|glutamine|tyrosine|phenylalanine|"
    r"tryptophan|creatine|citrate|succinate|lactate|choline|betaine|taurine|ala|gly|val|leu|ile|ser|gln|tyr|phe|trp|"
    r"alb(umin)?|al[pt]|ast|ggt|bil(irubin)?|crea(t|tinine)?|urea|glucose|insulin|hba1c|chol(esterol)?|[hl]dl|tg|"
    r"triglycerides?|crp|[wr]bc|ha?emoglobin|hgb|platelets?|plt|sodium|potassium|ferritin|[sd]bp|bmi|age|weight|height"
)
_MIN_FAMILIAR = 3  # or half of the names
_SAMPLED_NAMES = 100  # not tuned
_REPLICATE = re.compile(r"(.*?)(?:0*(\d{1,2})|[ _.-]([a-fA-F]))")


def _spaced(name: str) -> str:
    """Return the normal name, with words that are run together apart, as in "meanWT"."""
    return normal_name(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))


def describes_variables(name: str) -> bool:
    """Whether a whole header is one such as "Length" or "Unique peptides"."""
    normal = normal_name(name)
    is_made_of_words = normal and _FEATURE_WORDS.issuperset(normal.split()) and normal not in _TOO_SHORT_TO_TELL
    return bool(is_made_of_words or FEATURE_HEADER.fullmatch(normal))


def statistic_in(name: str) -> str | None:
    """Return the kind of statistic that a header plainly names, or None."""
    found = _STATISTIC.search(_spaced(name)) or _STATISTIC.search(normal_name(name))
    return found.lastgroup if found else None


def may_be_statistic(name: str) -> bool:
    """Whether a header has a word of statistics, which a sample's name might also have."""
    return bool(_PERHAPS_STATISTIC.search(_spaced(name)) or "/" in name or statistic_in(name))


def spread(names: Sequence[str], count: int = _SAMPLED_NAMES) -> Sequence[str]:
    """Return about so many of the names, evenly spread."""
    return names[:: max(len(names) // count, 1)]


def look_of(names: Sequence[str]) -> str | None:
    """Return "variables" or "samples" if the names are recognisably those of either."""
    sampled = spread(names)
    for pattern, verdict in ((_VARIABLE_ID, "variables"), (_SAMPLE_ID, "samples")):
        if 2 * sum(bool(pattern.match(name)) for name in sampled) > len(sampled):
            return verdict
    bare = {re.sub(r"[\W_]|\(.*", "", name.lower()) for name in spread(names, 10 * _SAMPLED_NAMES)}
    familiar = sum(bool(_FAMILIAR.fullmatch(name)) for name in bare)
    return "variables" if familiar >= min(_MIN_FAMILIAR, max(len(bare) / 2, 1)) else None


def are_replicates(names: Sequence[str]) -> bool:
    """Whether most names count up within several groups, as wt_1, wt_2, ko_1 and ko_2 do."""
    groups: dict[str, set[int]] = defaultdict(set)
    distinct = set(names[:_SAMPLED_NAMES])
    for match in filter(None, map(_REPLICATE.fullmatch, distinct)):
        if len(match[1]) > 1 and not match[1][-1].isdigit():
            groups[match[1]].add(int(match[2]) if match[2] else int(match[3], 16) - 9)
    sizes = [len(numbers) for numbers in groups.values() if 1 < len(numbers) >= max(numbers) - 1]
    return len(sizes) > 1 and 4 * sum(sizes) >= 3 * len(distinct)
