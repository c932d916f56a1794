"""Findings on the blanks, the pooled QC samples and the drift."""

from __future__ import annotations

import numpy as np

from ..._batches.slots import format_pvalue
from ..._correction.fitting import MIN_VALUES
from ..._prepare.slots import stored_depths
from ..._runtime.messages import counted, listed, option_text, worded
from ..._values.normalizing import base_note
from ..results import Scan
from ..run import MAX_BLANK_RATIO, MAX_D_RATIO, MAX_RSD
from .correction import correction_step
from .finding import NAMED, Finding, Level, unchecked

_FAINT = 0.05  # of the typical sample's signal; dilute urine has about twice that
_URGENT_DRIFT = 0.2  # of the variance; a rule of thumb


def blank_findings(scan: Scan) -> list[Finding]:
    """Say what the blanks hold, and whether one has the signal of a sample, or the reverse."""
    if (blanks := scan.run.blanks) is None:
        return []
    ratios = scan.features["blank_ratio"].to_numpy()
    held = np.argsort(-ratios, kind="stable")[: int(scan.features["in_blanks"].sum())]
    text = (
        f"Set aside {counted(len(blanks.names), 'blank')}, known by {blanks.source}. "
        f"{len(held):,} of {counted(len(ratios), 'feature')} have over {MAX_BLANK_RATIO:.0%} of their signal there too"
    )
    text += f": {listed(scan.feature_labels(held), NAMED)}." if len(held) else "."
    step = "Treat the features that the blanks hold as background: features.tsv marks them." if len(held) else ""
    findings, depths = [Finding("note", "blank", "blanks", text, step, blanks.names)], stored_depths(scan.adata)
    is_counted = scan.adata.uns["prepare"]["params"]["kind"] == "counts"  # a shallow library is a finding already
    is_faint = np.zeros(scan.adata.n_obs, bool) if depths is None or is_counted else depths < _FAINT
    cases = {
        "A blank has as much signal as a sample": blanks.are_full,
        "A sample has as little signal as a blank": list(scan.adata.obs_names[is_faint]),
    }
    step = "Check whether a blank and a sample were swapped, or a blank was contaminated."
    return findings + [
        Finding("look", "mislabelled", "blanks", f"{words}: {listed(samples, NAMED)}.", step, samples)
        for words, samples in cases.items()
        if samples
    ]


def _precision(scan: Scan) -> list[Finding]:
    if (qcs := scan.run.qcs) is None:
        return []
    features, count = scan.features[: scan.adata.n_vars], counted(int(qcs.is_control.sum()), "pooled QC")
    if "rsd" not in features or features["rsd"].isna().all():
        are_few = qcs.is_control.sum() < MIN_VALUES or "rsd" in features
        reason = f"it takes {MIN_VALUES} with values" if are_few else "the table is too large"
        return [unchecked("the precision", f"No precision is given for the {count}, as {reason}.")]
    typical, is_known = features.median(), features["rsd_after"].notna()
    is_fine = (features["rsd_after"] < MAX_RSD) & (features["d_ratio_after"] < MAX_D_RATIO)
    after = "after correction, for which each QC was held out" if scan.run.is_corrected else "as prepared"
    text = (
        f"In {count}, known by {qcs.source}, the median relative standard deviation is {typical['rsd']:.1%} as "
        f"measured, and {typical['rsd_after']:.1%} {after}. The median D-ratio goes from {typical['d_ratio']:.2f} to "
        f"{typical['d_ratio_after']:.2f}. Afterwards, {is_fine.sum():,} of {counted(len(features), 'feature')} have "
        f"a deviation under {MAX_RSD:.0%} and a D-ratio under {MAX_D_RATIO}."
    )
    text += f" The QCs have too few values of {(~is_known).sum():,}." if not is_known.all() else ""
    entry = scan.adata.uns["prepare"]
    if entry.get("values") in {"logs", "none"}:
        text += f" {base_note(entry['log_base'], entry['base_reason'])}"
    elif entry.get("values") == "measures":
        option = option_text(worded(python="kind", command_line="prepare"), "logs")
        text += f" The values were taken for amounts. If they are logs, pass {option}."
    step = "" if is_fine.all() else "Leave out the features that the QCs show to be imprecise: features.tsv has each."
    level: Level = "look" if typical["rsd_after"] > MAX_RSD else "note"
    notes = [Finding("look", "precision", "precision", note) for note in scan.run.notes]
    return [Finding(level, "precision", "precision", text, step), *notes]


def _drift(scan: Scan) -> list[Finding]:
    run, name = scan.run, scan.run.order
    if name is None:
        text = f"The study has pooled QCs, but no column of the run's order. Pass {option_text('order', 'ITS_NAME')}."
        return [unchecked("drift", text)] if run.qcs else []
    if run.drift is None or np.isnan(run.drift.pvalue):
        reason = "the table is too large" if run.drift is None else "the runs are too short"
        return [unchecked("drift", f"Did not test for drift along “{name}”, as {reason}.", column=name)]
    share, pvalue = run.drift
    within = " within batches" if scan.options.batch else ""
    size = f"{share:.0%} of the variance{within} ({format_pvalue(pvalue)})"
    if not run.drifts:
        return [Finding("note", "checked", "run", f"Drift along “{name}” is slight or absent: {size}.", column=name)]
    text = f"The values drift along “{name}”, which makes {size}."
    level: Level = "act" if share > _URGENT_DRIFT else "look"
    return [Finding(level, "drift", "run", text, correction_step(scan), (), name, "the drift")]


def run_findings(scan: Scan) -> list[Finding]:
    """Say what the blanks hold, how precise the QCs are, and whether the run drifts."""
    return _drift(scan) + _precision(scan) + blank_findings(scan)
