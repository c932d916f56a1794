"""Write the texts of an export: the script for limma with a study's settings, and the paragraph of methods."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from importlib.resources import files

import numpy as np
import pandas as pd

from .._columns import holds_numbers, words
from .._runtime.messages import counted, listed
from .._store.reading import read_record
from .._version import __version__
from .design import Comparison

SCRIPT_MARK = "# Differential test by limma. Written by wrapomics export."
_LINE_WIDTH = 110
_CONTROL_WORDS = (
    r"\b(control|ctrl?|ctl|wt|wild ?type|normal|healthy|vehicle|dmso|pbs|saline|mock|sham|placebo|baseline|pre|before|"
    r"scrambled?|igg|naive|none?|no|false|un(treat|stim|infect|expos)\w*|noninf\w*)\b"
)
_REFERENCES = {
    "Anders and Huber 2010": "Anders, S. and Huber, W. (2010). Differential expression analysis for sequence count "
    "data. Genome Biology 11, R106.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57(1), 289-300.",
    "Law et al. 2014": "Law, C. W., Chen, Y., Shi, W. and Smyth, G. K. (2014). voom: precision weights unlock linear "
    "model analysis tools for RNA-seq read counts. Genome Biology 15, R29.",
    "Leek and Storey 2008": "Leek, J. T. and Storey, J. D. (2008). A general framework for multiple testing "
    "dependence. PNAS 105(48), 18718-18723.",
    "Raymaekers and Rousseeuw 2021": "Raymaekers, J. and Rousseeuw, P. J. (2021). Fast robust correlation for "
    "high-dimensional data. Technometrics 63(2), 184-198.",
    "Ritchie et al. 2015": "Ritchie, M. E. et al. (2015). limma powers differential expression analyses for "
    "RNA-sequencing and microarray studies. Nucleic Acids Research 43(7), e47.",
}


def _r_text(text: str) -> str:
    """Return a string of R in ASCII, which reads the same in any locale."""
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{{{ord(found[0]):04x}}}", text) + '"'


def _r_vector(items: Iterable[str]) -> str:
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) > _LINE_WIDTH:
            lines.append("")
        lines[-1] += f"{item}, "
    return "c(" + "\n  ".join(line.rstrip() for line in lines).removesuffix(",") + ")"


def _reference(labels: pd.Series) -> str:
    """Return the first of these samples' groups that is called like a control, or else the first."""
    groups = labels.cat.remove_unused_categories().cat.categories
    return str(min(groups, key=lambda label: not re.search(_CONTROL_WORDS, words(label))))


def script(test: Comparison) -> str:
    """Return differential.R, with the settings for this study."""
    entry = read_record(test.adata, "prepare", "wrapomics.scan")
    groups = {name: own for name, own in test.sheet.items() if not holds_numbers(own)}
    is_used = test.unusable == ""
    columns = {
        "condition": test.conditions,
        "subject": filter(None, [test.subject]),
        "covariates": test.covariates,
        "quantities": [name for name in [*test.sheet, *test.factors] if name not in groups],
        "hidden_factors": test.factors.columns,
    }
    settings = {name: _r_vector(map(_r_text, names)) for name, names in columns.items()}
    settings |= {
        "mark": SCRIPT_MARK,
        "kind": _r_text("counts" if test.has_counts else "logs" if entry["log_base"] else "measures"),
        "to_log2": f"{math.log2(entry['log_base'] or 2):.15g}",
        "reference": "\n".join(
            f"reference[[{_r_text(name)}]] <- {_r_text(_reference(groups[name][is_used]))}"
            for name in test.conditions
            if name in groups and is_used.any()
        ),
        "exported": "\n".join(
            f"exported[[{_r_text(name)}]] <- coded(\n  {_r_vector(map(_r_text, own.cat.categories))},\n"
            f"  {_r_vector(map(str, own.cat.codes.astype(int) + 1))}\n)"
            for name, own in groups.items()
        ),
    }
    template = files(__package__).joinpath("differential.R").read_text(encoding="utf-8")
    return re.sub(r"@(\w+)@", lambda found: settings[found[1]], template)


def _preparation(test: Comparison) -> list[str]:
    """Return sentences on how the exported values came about."""
    uns, sentences = test.scanned.uns, []
    if "pseudobulk" in uns:
        params = uns["pseudobulk"]["params"]
        sentences.append(
            f"The counts of single cells were summed by {listed(params['keys'])}, and sums of fewer than "
            f"{params['min_cells']} cells were left out."
        )
    if blanks := len(uns.get("run_quality", {}).get("blanks", ())):
        sentences.append(f"We set aside {counted(blanks, 'blank')}.")
    for step in map(str, test.adata.uns["prepare"]["steps"]):
        # The steps are worded for the terminal, with their reasons and with advice.
        step = re.sub(r", because .*| If not, pass .*", ".", step).replace("..", ".")
        if test.has_counts and step.startswith("Took log2"):
            continue
        if test.has_counts and step.startswith("Divided each sample by its depth: "):
            cited = " (Anders and Huber 2010)" * ("median ratio" in step)
            step = f"Took each sample's library size from {step.partition(': ')[2].removesuffix('.')}{cited}."
        sentences.append(f"We {step[0].lower()}{step[1:]}")
    return sentences


def methods(test: Comparison) -> str:
    """Return methods.txt. The script replaces its second paragraph, as only it knows the design that was tested."""
    version = test.scanned.uns.get("scan", {}).get("version")
    n, d = test.adata.shape
    of_type = "" if test.cell_type is None else f" of the cell type {test.cell_type!r}"
    tool = f"wrapomics {version}" if version else "an earlier release of wrapomics"
    has_checks = "qc_problem" in test.scanned.obs
    sought = "outlying, mislabelled, mixed and duplicated samples" if has_checks else "outliers"
    sought += ", and for batch effects" * bool(test.roles.batch)
    sentences = [
        f"We used {tool}, which builds on robust correlation (Raymaekers and Rousseeuw 2021), to check the "
        f"data{of_type} for {sought}.",
        *[f"We exported them with wrapomics {__version__}."] * (version != __version__),
        *_preparation(test),
        f"This left {counted(d, 'variable')} in {counted(n, 'sample')}. We corrected no value, and filled in none.",
    ]
    if unusable := [f"{count:,} ({why})" for why, count in Counter(filter(None, test.unusable)).items()]:
        sentences.append(f"Of the samples, we marked as not for the test {', '.join(unusable)}.")
    if gaps := np.isnan(test.values).mean():
        sentences.append(f"Of the values, {gaps:.1%} were missing.")
    if count := test.factors.shape[1]:
        sentences.append(
            f"From the residuals of the model we estimated {counted(count, 'hidden factor')}, by robust principal "
            "components and in the manner of surrogate variables (Leek and Storey 2008)."
        )
    method = "voom or limma-trend" if test.has_counts else "limma-trend"
    paragraphs = [
        " ".join(" ".join(sentences).split()),
        f"Differential test: not yet run. differential.R uses limma (Ritchie et al. 2015) with {method} (Law et al. "
        "2014), and controls the false discovery rate (Benjamini and Hochberg 1995). It rewrites this paragraph.",
    ]
    cited = [source for key, source in _REFERENCES.items() if key in "".join(paragraphs)]
    return "\n\n".join([*paragraphs, "\n".join(["References", *cited])]) + "\n"
