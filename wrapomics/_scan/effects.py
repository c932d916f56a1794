"""Findings on technical effects: batches, covariates, hidden groups, drift, pooled QC samples and blanks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations, StoredBatchTest, format_pvalue
from .._columns import as_strata, names_donors, run_order
from .._correction.drift import absent_notes
from .._correction.precision import MIN_VALUES
from .._design.study import StudyDesign
from .._prepare.slots import prepared_kind, stored_depths
from .._runtime.messages import counted, listed, option_text, worded
from .._store.reading import column
from .._values.normalizing import base_note
from .confounding import BATCHES, batch_confounding, comparisons
from .findings import NAMED, Finding, Level, unchecked
from .results import Scan
from .run import MAX_BLANK_RATIO, MAX_D_RATIO, MAX_RSD

_LEFT = 1.5  # times the share that chance gives; with more, a part of the batch effect is said to stay. Not tuned
_FEW_SAMPLES = 8  # two batches of 4 allow only 35 distinct permutations
_PLAIN_SHARE = 0.25  # of the variance that chance leaves; batches that explain more show in a PCA. A rule of thumb
_MIN_DONORS, _MAX_PER_DONOR = 4, 8  # fewer or larger groups are hardly donors, unless they are called so
_FAINT = 0.05  # of the typical sample's signal; dilute urine has about twice that
_OUTWEIGHS = 0.02  # of the variance; a smaller lead of one column over another is not worth a sentence
_URGENT_DRIFT = 0.2  # of the variance; a rule of thumb


def association_step() -> str:
    """Say how to bring a column that the data varies with into the design."""
    return (
        f"To have a test allow for a column that the data varies with, scan again with {option_text('batch')} if it is "
        f"technical, or else {option_text('covariates')}."
    )


def _adjusting_step(scan: Scan) -> str:
    """Say how a test allows for the batches and the drift. Without a condition, the last step asks for one."""
    if not scan.design.conditions:
        return ""
    names = [scan.design.batch, scan.design.order if scan.run.drifts else None]
    step = f"Test the uncorrected values, with {' and '.join(repr(name) for name in names if name)} in the design."
    return step + " The layer 'corrected' is for plots." * bool(scan.correction and not scan.options.cell_type)


def correction_findings(scan: Scan) -> list[Finding]:
    """Say how much of a batch effect the correction removed."""
    test, correction = scan.batch_test, scan.correction
    if test is None or correction is None or not test.has_effect:
        return []
    before, after = correction.before, correction.after
    is_left = after.batch > _LEFT * test.entry["variance_share_by_chance"] and after.batch > before.batch / 4
    text = (
        f"The batch effect can {'only partly ' if is_left else ''}be removed. After correction, "
        f"“{scan.design.batch}” goes from {before.batch:.1%} of the variance to {after.batch:.1%}"
    )
    if not np.isnan(before.condition):
        text += f", and “{scan.design.condition}” from {before.condition:.1%} to {after.condition:.1%}"
    text += ". That is optimistic, as the correction was fitted to the same samples."
    return [Finding("look" if is_left else "note", "correction", "pca", text, column=scan.design.batch)]


def _batch_effect(scan: Scan, test: StoredBatchTest) -> Finding:
    """Say how large a batch effect is, where it lies, and how to deal with it."""
    entry, batches = test.entry, test.entry["batches"]
    text = test.summary_sentence()
    if not test.has_effect:
        text = f"Samples seem to differ by “{scan.design.batch}”, though they are too few for a test to show it."
    text += (
        f" Batches explain {entry['variance_share']:.1%} of the variance, where chance gives "
        f"{entry['variance_share_by_chance']:.1%}."
    )
    if len(batches) > 2 and test.standing_out().any():
        text += f" Standing out: {listed(batches.index[test.standing_out()])}."
    elif len(batches) > 2 and test.has_effect:
        text += " The effect is spread over the batches."
    text += " No biological groups were named, so this may also be biology." * (not scan.design.conditions)
    return Finding("look", "batch", "batches", text, _adjusting_step(scan), column=scan.design.batch, topic=BATCHES)


def batch_findings(scan: Scan) -> list[Finding]:
    """Say whether batches differ, or that the design keeps the test from seeing it."""
    if (test := scan.batch_test) is None:
        return []
    batch, n, text = scan.design.batch, scan.adata.n_obs, test.summary_sentence()
    is_confounded = any(finding.level == "act" for finding in batch_confounding(scan))
    if not test.entry["separable"]:
        return [] if is_confounded else [unchecked(BATCHES, text, column=batch)]
    share, by_chance = test.entry["variance_share"], test.entry["variance_share_by_chance"]
    if test.has_effect or (n <= _FEW_SAMPLES and share - by_chance > _PLAIN_SHARE * (1 - by_chance)):
        return [_batch_effect(scan, test)]
    if n <= _FEW_SAMPLES or is_confounded:
        reason = f"With {n} samples" if n <= _FEW_SAMPLES else "In this design"
        return [unchecked(BATCHES, f"{text} {reason}, the test can hardly find one.", column=batch)]
    return [Finding("note", "checked", "batches", text, column=batch)]


def covariate_findings(design: StudyDesign, subject: str | None) -> list[Finding]:
    """Say what the design allows for besides the batches, and why if nobody asked for it."""
    parts = [listed(design.named_covariates, NAMED)] * bool(design.named_covariates)
    parts += [f"{name!r}, which holds the sex" for name in design.unasked]
    parts += [f"{subject!r}, which names the donors"] * bool(subject and not design.subject)
    return [Finding("note", "covariates", "method", f"The design allows for {', and for '.join(parts)}.")] * bool(parts)


def _outweighing(stored: StoredAssociations, name: str, condition: str | None) -> str:
    """Return a sentence if a column explains more than the condition does."""
    table = stored.entry["columns"]
    if condition not in table.index:
        return ""
    excess = table["variance_share"] - table["variance_share_by_chance"]
    # The other columns were tested within the condition's groups, so their shares are of what that leaves.
    share = excess[name] * (1 - table.loc[condition, "variance_share"])
    return (
        f" “{name}” outweighs “{condition}”: beyond chance, they explain {share:.0%} and "
        f"{max(excess[condition], 0):.0%} of the variance."
    ) * bool(share > max(excess[condition], 0) + _OUTWEIGHS)


def column_findings(scan: Scan) -> list[Finding]:
    """Say which other columns of the sheet go with the data."""
    if (stored := scan.associations) is None:
        return []
    options, design, table = scan.options, scan.design, stored.strongest_first()
    has_role = table.index.isin([*design.other_roles, *(design.covariates or ()), design.order, scan.subject])
    # The test weighs all variables the same, so it misses a column that moves a few of them far.
    divides = table.index.isin([] if scan.checks is None else scan.checks.dividing_columns())
    found, findings = table[((table["qvalue"] < SIGNIFICANCE_LEVEL) | divides) & ~has_role], []
    if len(found):
        text = f"The data {'also ' * bool(options.named_columns)}varies with {listed(found.index)}."
        text += _outweighing(stored, found.index[0], design.condition)
        step = association_step()
        sizes = {name: column(scan.adata, "obs", name).nunique() for name in found.index[found["kind"] == "groups"]}
        name = max(sizes, key=lambda name: (names_donors(name), sizes[name]), default="")
        if (
            StudyDesign.from_params(stored.params).subject is None
            and name
            and (names_donors(name) or sizes[name] >= max(_MIN_DONORS, scan.adata.n_obs / _MAX_PER_DONOR))
        ):
            step += f" If {name!r} names donors, scan again with {option_text('subject', name)}."
        if found.index.isin(stored.confounded_with(design.condition or "")).all():  # a test would lose the condition
            step = ""
        findings.append(Finding("look", "association", "columns", text, step, column=found.index[0]))
    return findings


def hidden_group_findings(scan: Scan) -> list[Finding]:
    """Name the samples of the groups that the sheet does not have, except those of the largest."""
    if "silhouette" not in scan.adata.uns.get("hidden_factors", ()):
        return []
    groups = scan.adata.obs["hidden_factors_group"]
    wrong = scan.problems.loc[scan.problems["problem"] == "mislabelled", "sample"]
    if len(wrong) and scan.design.condition is not None:
        is_right = ~groups.index.isin(wrong)
        labels = column(scan.adata, "obs", scan.design.condition)[is_right]
        if labels.groupby(groups[is_right].to_numpy()).nunique().max() == 1:  # they are the groups, rightly labelled
            return []
    members = [list(own) for own in groups.groupby(groups, observed=True).groups.values()]
    text = (
        f"The samples fall into {len(members)} distinct groups that the sheet does not name. Apart from the largest, "
        f"of {len(members[0]):,}, they are: {'; '.join(listed(own, NAMED) for own in members[1:])}."
    )
    step = "Find out what the hidden groups share, such as a day or a run, and add it to the sheet as a batch."
    return [Finding("look", "hidden_groups", "hidden", text, step, [name for own in members[1:] for name in own])]


def blank_findings(scan: Scan) -> list[Finding]:
    """Say what the blanks hold, and whether one has the signal of a sample, or the reverse."""
    if (blanks := scan.run.blanks) is None:
        return []
    ratios, held = scan.features["blank_ratio"].to_numpy(), scan.background["name"]
    text = (
        f"Set aside {counted(len(blanks.names), 'blank')}, known by {blanks.source}. "
        f"{len(held):,} of {counted(len(ratios), 'feature')} have over {MAX_BLANK_RATIO:.0%} of their signal there too"
    )
    text += f": {listed(held, NAMED)}." if len(held) else "."
    if n_alone := int(np.isinf(ratios).sum()):
        text += f" The blanks alone have {counted(n_alone, 'feature')}."
    step = "Treat the features that the blanks hold as background: features.tsv marks them." if len(held) else ""
    if blanks.is_doubtful:
        step = f"If the blanks are a group that you mean to compare, scan again with {option_text('blank', '')}."
    findings = [Finding("look" if blanks.is_doubtful else "note", "blank", "blanks", text, step, blanks.names)]
    depths = stored_depths(scan.adata)
    is_counted = prepared_kind(scan.adata) == "counts"  # a shallow library is a finding already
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
    if (qcs := scan.design.qc_samples) is None:
        return []
    features, count = scan.features[: scan.adata.n_vars], counted(int(qcs.is_control.sum()), "pooled QC")
    if "rsd" not in features or features["rsd"].isna().all():
        text = f"No precision is given for the {count}, as it takes {MIN_VALUES} with values."
        return [unchecked("the precision", text)]
    typical, n_failed = features.astype(float).median(), int(features["imprecise"].sum())
    after = "as prepared"
    if scan.correction and scan.run.is_corrected:
        after = f"after removing {scan.correction.removed}, for which each QC was held out"
    text = (
        f"In {count}, known by {qcs.source}, the median relative standard deviation is {typical['rsd']:.1%} as "
        f"measured, and {typical['rsd_after']:.1%} {after}. The median D-ratio goes from {typical['d_ratio']:.2f} to "
        f"{typical['d_ratio_after']:.2f}. That leaves {n_failed:,} of {counted(len(features), 'feature')} imprecise, "
        f"with a deviation of {MAX_RSD:.0%} or more, or a D-ratio of {MAX_D_RATIO} or more."
    )
    if n_unknown := int(features["rsd_after"].isna().sum()):
        text += f" The QCs have too few values of {n_unknown:,}."
    entry = scan.adata.uns["prepare"]
    if entry.get("values") in {"logs", "none"}:
        text += f" {base_note(entry['log_base'], entry['base_reason'])}"
    elif entry.get("values") == "measures":
        option = option_text(worded(python="kind", command_line="prepare"), "logs")
        text += f" The values were taken for amounts. If they are logs, pass {option}."
    step = "Leave out the features that the QCs show to be imprecise: features.tsv marks them." if n_failed else ""
    level: Level = "look" if typical["rsd_after"] > MAX_RSD else "note"
    findings = [Finding(level, "precision", "precision", text, step)]
    for at, note in enumerate(scan.run.notes):
        failed = [] if at else scan.run.failed_qcs
        findings.append(Finding("look", "precision", "run" if scan.run.drifts else "", note, samples=failed))
    absent = list(scan.gene_labels(scan.marked_features("drift_without_qcs")))
    return findings + [Finding("look", "precision", "absent", note) for note in absent_notes(absent)]


def _drift(scan: Scan) -> list[Finding]:
    run, name = scan.run, scan.design.order
    if not name:
        text = f"The study has pooled QCs, but no column of the run's order. Pass {option_text('order', 'ITS_NAME')}."
        return [unchecked("drift", text)] if scan.design.qc_samples else []
    if run.drift is None or np.isnan(run.drift.pvalue):
        return [unchecked("drift", f"Did not test for drift along “{name}”, as the runs are too short.", column=name)]
    share, pvalue = run.drift
    within = " within batches" if scan.design.batch else ""
    size = f"{share:.0%} of the variance{within} ({format_pvalue(pvalue)})"
    if not run.drifts:
        return [Finding("note", "checked", "run", f"Drift along “{name}” is slight or absent: {size}.", column=name)]
    text = f"The values drift along “{name}”, which makes {size}."
    order = pd.Series(run_order(column(scan.adata, "obs", name)), name="order")
    found = comparisons(scan, as_strata(order))
    if found.is_urgent and not batch_confounding(scan):
        text += " The groups were not mixed along the run, so the drift can pass for biology."
        if share > _URGENT_DRIFT:
            text += f" {found.sentence()}" if found.standing else ""
            step = "Run some of each group again, in a random order, before you trust a difference between them."
            return [Finding("act", "drift", "run", text, step, (), name, "the drift")]
    return [Finding("look", "drift", "run", text, _adjusting_step(scan), (), name, "the drift")]


def run_findings(scan: Scan) -> list[Finding]:
    """Say what the blanks hold, how precise the QCs are, and whether the run drifts."""
    return _drift(scan) + _precision(scan) + blank_findings(scan)
