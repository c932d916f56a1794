"""The exports of known tools, each as a short description. `described` reads a table by one of them.

Patterns for whole headers match their normal form, which is lower case with a space for any punctuation. Those of
quantities match the header as it stands, where a space stands for any punctuation and ``*`` for the sample's name.
"""

from __future__ import annotations

from typing import NamedTuple


class Quantity(NamedTuple):
    """One thing that a tool measures in every sample. In a long table, ``pattern`` is the name of its column."""

    name: str
    pattern: str
    kind: str = "intensities"


class Mark(NamedTuple):
    """A kind of variable that is no measurement, and the entries that show it in the columns under a ``header``."""

    name: str
    header: str
    entries: str
    is_standard: bool = True  # whether the tool always tells, so that ``var`` gets the column even if none is marked


class Export(NamedTuple):
    """How to recognise a tool's table, and what its columns are."""

    name: str
    signs: tuple[str, ...]  # each must match a header
    identifiers: tuple[str, ...]  # the first that is there names the rows; "a+b" joins two columns
    quantities: tuple[Quantity, ...] = ()  # best first. With none, all numbers are values, except as follows
    annotation: str = "(?!)"
    last_annotation: str = "(?!)"  # the values begin after this column
    kind: str | None = None  # of the values, where there are no quantities
    zero_is_gap: bool = False  # in intensities
    marks: tuple[Mark, ...] = ()
    # The rest is for reports, which have a row for each value.
    sample_columns: tuple[str, ...] = ()  # the first that is there names the samples
    samples_may_repeat: bool = False  # as controls do, which have one name on every plate
    decoys: str = "(?!)"  # the column that is 1 or True in the rows of decoys
    q_values: tuple[tuple[str, float], ...] = ()  # columns, each with the most that a row may have
    has_parts: bool = False  # whether a variable's rows are added up
    label: str = "(?!)"  # the column of isotope labels, each of which makes a variable of its own


_MAXQUANT = (
    Quantity("LFQ intensity", "lfq intensity *"),
    Quantity("Reporter intensity corrected", "reporter intensity corrected *"),
    Quantity("Intensity", "intensity *"),
    Quantity("iBAQ", "ibaq (?!peptides)*"),
    Quantity("Reporter intensity", "reporter intensity (?!corrected|count)*"),
    Quantity("MS/MS count", "ms ms count *", "counts"),
)
MAXQUANT_MARKS = (
    Mark("reverse", "reverse|decoy", r"'?\+"),
    Mark("contaminant", "(potential )?contaminant", r"'?\+"),
    Mark("only_by_site", "only identified by site", r"'?\+"),
)
# Most engines tell a contaminant only by the tag in its database: FragPipe's, DIA-NN's, MaxQuant's or another's.
_TAGGED = r"(.*[;|] ?)?(contam_|cRAP[-_\d]|CON__|Cont_).*"
_FRAGPIPE_MARKS = (Mark("reverse", "protein|index", "rev_.*"), Mark("contaminant", "protein|index", _TAGGED))
_DIANN_MARKS = (Mark("contaminant", "protein( group)?|genes", _TAGGED, False),)
_SPECTRONAUT_MARKS = (Mark("contaminant", "pg protein(groups|accessions)", _TAGGED, False),)
_DISCOVERER_MARKS = (
    Mark("contaminant", "contaminants?", "(?i)true|x", False),
    Mark("contaminant", "accession|master protein accessions", _TAGGED, False),
)
NANOSTRING_MARKS = (Mark("control", "code ?class|class name", "Positive|Negative"),)
# As SomaLogic's own preProcessAdat, which keeps the human proteins.
SOMASCAN_MARKS = (
    Mark("marked", "type", "(?!Protein$).+", False),
    Mark("marked", "organism", "(?!Human$).+", False),
    Mark("marked", "targetfullname", "Internal Use Only.*", False),
)
_OLINK_MARKS = (
    Mark("control", "assay ?type", r"\w+_ctrl", False),
    Mark("control", "assay", r"(?i)(inc|det|ext|amp)\w* (ctrl|control).*", False),  # CTRL alone is a protease
)
_MAXQUANT_VALUES = "(lfq |reporter )?intensity( .*)?"
_FRAGPIPE = (
    Quantity("MaxLFQ Intensity", "*(?<!unique)(?<!total) maxlfq intensity"),
    Quantity("Razor Intensity", "* razor intensity"),
    Quantity("Intensity", "*(?<!maxlfq)(?<!unique)(?<!total)(?<!razor) intensity"),
    Quantity("Spectral Count", "(?!combined)*(?<!unique)(?<!total)(?<!razor) spectral count", "counts"),
)
_DISCOVERER = (
    Quantity("Abundances (Normalized)", r"abundances? normali[sz]ed *(?: sample)?"),
    Quantity("Abundance", r"abundance (?!ratio|normali|count)*(?: sample)?"),
    Quantity("Abundances (Scaled)", r"abundances scaled *(?: sample)?"),
    Quantity("Abundances (Grouped)", r"abundances grouped (?!cv|count|standard)*"),
    Quantity("Area", r"area *(?: sample)?"),
)
_SPECTRONAUT = ("PG.Quantity", "PEP.Quantity", "PTM.Quantity", "EG.TotalQuantity", "FG.Quantity", "PG.IBAQ")
_SPECTRONAUT_NAMES = ("ptm collapsekey", "eg precursorid", "pep groupingkey", "pep strippedsequence")
_SPECTRONAUT_PROTEINS = ("pg proteingroups", "pg proteinaccessions", "pg uniprotids", "pg genes")
_DIANN_ANNOTATION = (
    "protein( group| ids| names)?|genes?( names)?|first protein description|n (proteotypic )?sequences|proteotypic|"
    "(stripped|modified) sequence|precursor (charge|id)|all mapped (proteins|genes)|residue|site|sequence"
)
# Skyline's invariant reports write their headers without spaces.
_SKYLINE = tuple(
    Quantity(name, name.lower().replace(" ", " ?"))
    for name in ("Area", "Total Area", "Total Area Fragment", "Total Area MS1", "Normalized Area")
)
_SKYLINE_SAMPLES = ("replicate ?name", "replicate", "file ?name")
_SKYLINE_SIGNS = (
    "(precursor|product) ?m ?z|fragment ?ion|precursor ?charge|isotope ?label ?type|molecule ?list( ?name)?"
)

EXPORTS = (
    # Long tables come first, as they share names of columns with the matrices of the same tools.
    Export(
        "Skyline",
        (_SKYLINE_SIGNS, "|".join(_SKYLINE_SAMPLES), "|".join(quantity.pattern for quantity in _SKYLINE)),
        (
            "peptide ?modified ?sequence",
            "modified ?sequence",
            "peptide ?sequence",
            "peptide",
            "molecule ?name",
            "molecule",
        ),
        _SKYLINE,
        zero_is_gap=True,
        sample_columns=_SKYLINE_SAMPLES,
        has_parts=True,
        label="isotope ?label ?type",
    ),
    Export(
        "Olink report",
        ("sample ?id", "assay|olinkid", "npx|quantified value"),
        ("assay", "olinkid"),
        (Quantity("NPX", "npx", "none"), Quantity("Quantified value", "quantified value")),
        marks=_OLINK_MARKS,
        sample_columns=("sample ?id",),
        samples_may_repeat=True,
    ),
    Export(
        "DIA-NN report",
        ("run|file name", "protein group", "pg maxlfq|pg quantity|pg normalised"),
        ("protein group",),
        tuple(Quantity(name, name.replace(".", " ").lower()) for name in ("PG.MaxLFQ", "PG.Normalised", "PG.Quantity")),
        zero_is_gap=True,
        marks=_DIANN_MARKS,
        sample_columns=("run", "file name"),
        decoys="decoy",
        # As DIA-NN's manual recommends, at the lenient end where it gives a range.
        q_values=(("q value", 0.05), ("global q value", 0.01), ("pg q value", 0.05), ("global pg q value", 0.01)),
    ),
    Export(
        "Spectronaut report",
        ("r filename|r label", "pg quantity"),
        _SPECTRONAUT_PROTEINS,
        (Quantity("PG.Quantity", "pg quantity"),),
        zero_is_gap=True,
        marks=_SPECTRONAUT_MARKS,
        sample_columns=("r filename", "r label"),
        decoys="eg isdecoy",
    ),
    Export(
        "MaxQuant",
        ("localization prob", "positions? within proteins|position", _MAXQUANT_VALUES),
        ("protein+amino acid+position", "proteins+positions within proteins", "id"),
        _MAXQUANT,
        zero_is_gap=True,
        marks=MAXQUANT_MARKS,
    ),
    Export(
        "MaxQuant",
        ("(majority )?protein ids", _MAXQUANT_VALUES),
        ("protein ids", "majority protein ids"),
        _MAXQUANT,
        zero_is_gap=True,
        marks=MAXQUANT_MARKS,
    ),
    Export(
        "MaxQuant",
        ("sequence", "proteins|leading razor protein", "(lfq |reporter )?intensity .+"),
        ("sequence+modifications", "sequence"),
        _MAXQUANT,
        zero_is_gap=True,
        marks=MAXQUANT_MARKS,
    ),
    Export(
        "TMT-Integrator",
        ("index", "referenceintensity"),
        ("index",),
        annotation="refd?int .*",  # each plex's reference channel
        last_annotation="referenceintensity",
        marks=_FRAGPIPE_MARKS,
    ),
    Export(
        "FragPipe",
        ("protein", "protein (probability|length|id)|entry name", ".+ (spectral count|intensity)"),
        ("index", "modified sequence+charge", "modified sequence", "peptide sequence", "protein"),
        _FRAGPIPE,
        zero_is_gap=True,
        marks=_FRAGPIPE_MARKS,
    ),
    Export(
        "Proteome Discoverer",
        ("accession|annotated sequence|master protein accessions", r"(abundances?|area) (.* )?(f\d+|grouped)( .*)?"),
        ("accession", "annotated sequence+modifications", "annotated sequence", "sequence"),
        _DISCOVERER,
        zero_is_gap=True,
        marks=_DISCOVERER_MARKS,
    ),
    Export(
        "Compound Discoverer",
        ("calc mw|molecular weight", r"(norm )?area .+ f\d+"),
        ("name", "m z+rt min", "calc mw+rt min", "molecular weight+rt min"),
        (Quantity("Norm. Area", r"norm area *(?: F\d+\W?)"), Quantity("Area", r"area *(?: F\d+\W?)")),
        zero_is_gap=True,
    ),
    Export(
        "Spectronaut",
        ("(pg|pep|eg|ptm) .+", ".+ (pg|pep|eg|fg|ptm) (total)?quantity( settings)?"),
        (*_SPECTRONAUT_NAMES, *_SPECTRONAUT_PROTEINS),
        tuple(
            Quantity(name, rf"(?:[\[X][.]?\d+[\].]+[ ]?)?* {name.replace('.', ' ')}(?: settings[).]?)?")
            for name in _SPECTRONAUT
        ),
        zero_is_gap=True,
        marks=_SPECTRONAUT_MARKS,
    ),
    Export(
        "DIA-NN",
        ("protein group", "genes"),
        ("precursor id", "protein group"),
        annotation=_DIANN_ANNOTATION,
        kind="intensities",
        marks=_DIANN_MARKS,
    ),
    Export(
        "DIA-NN",
        ("genes", "n sequences"),
        ("genes",),
        annotation=_DIANN_ANNOTATION,
        kind="intensities",
        marks=_DIANN_MARKS,
    ),
    Export(
        "DIA-NN",
        ("protein", "residue", "site"),
        ("protein+residue+site",),
        annotation=_DIANN_ANNOTATION,
        kind="intensities",
        marks=_DIANN_MARKS,
        zero_is_gap=True,
    ),
    Export(
        "MZmine",
        ("row (id|m z)", ".+ peak (area|height)"),
        ("row id", "row m z"),
        (Quantity("Peak area", "* peak area"), Quantity("Peak height", "* peak height")),
        zero_is_gap=True,
    ),
    Export(
        "MZmine",
        ("id", "datafile .+ (area|height)"),
        ("id",),
        (Quantity("area", "datafile * area"), Quantity("height", "datafile * height")),
        zero_is_gap=True,
    ),
    Export(
        "MS-DIAL",
        ("alignment id", "average (mz|rt min|ri)|quant mass"),
        ("alignment id",),
        annotation="average (mz|rt min|ri|mobility|ccs)|quant mass",
        last_annotation="ms ms spectrum|ei spectrum",
        kind="intensities",
        zero_is_gap=True,
    ),
    Export(
        "MetaboLights",
        ("database identifier", "metabolite identification"),
        ("database identifier", "metabolite identification", "mass to charge+retention time", "chemical shift"),
        annotation="mass to charge|retention time|charge|taxid|reliability|chemical shift|(search|smallmolecule) .*",
        last_annotation="smallmolecule abundance std error sub",
        kind="intensities",
    ),
    Export(
        "NanoString",
        ("code ?class|class name", "(probe |gene )?name"),
        ("name", "probe name", "gene name"),
        annotation="avg count|m(in|ax) count|cv|stddev of counts|samples above threshold|ns probe id",
        marks=NANOSTRING_MARKS,
    ),
)
