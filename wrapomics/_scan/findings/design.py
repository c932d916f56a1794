"""Findings on the batches, and on the other columns of the sheet."""

from __future__ import annotations

from ..._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations, StoredBatchTest
from ..._design.columns import names_batches, names_donors
from ..._runtime.messages import listed, option_text
from ..._store.reading import column
from ..results import Scan
from .correction import correction_step
from .finding import NAMED, Finding, Level, unchecked

_FEW_SAMPLES = 8  # two batches of 4 allow only 35 distinct permutations
# The share of the condition that the batches explain. Beyond it, allowing for them costs over three samples in four.
_NEARLY_CONFOUNDED = 0.75
_MIN_DONORS, _MAX_PER_DONOR = 4, 8  # fewer or larger groups are hardly donors, unless they are called so
_BATCHES = "the batches"


def _batch_effect(scan: Scan, test: StoredBatchTest) -> Finding:
    """Say how large a batch effect is, where it lies, and how to deal with it."""
    entry, params = test.entry, test.entry["params"]
    batches = entry["batches"]
    text = (
        f"{test.summary_sentence()} Batches explain {entry['variance_share']:.1%} of the variance, where chance gives "
        f"{entry['variance_share_by_chance']:.1%}."
    )
    if len(batches) > 2 and test.standing_out().any():
        text += f" Standing out: {listed(batches.index[test.standing_out()])}."
    elif len(batches) > 2:
        text += " The effect is spread over the batches."
    if "strata_key" not in params:
        text += " No biological groups were named, so this may also be biology."
        step = f"Scan again with {option_text('condition', 'THEIR_COLUMN')} for the groups, before you correct."
    else:
        step = correction_step(scan)
    return Finding("act", "batch", "batches", text, step, column=params["batch_key"], topic=_BATCHES)


def _confounding(scan: Scan, test: StoredBatchTest) -> list[Finding]:
    """Say how far the design keeps batches and biology from being told apart."""
    batch, condition, batches = scan.options.batch, scan.options.condition, test.entry["batches"]
    step = "No correction can tell batch from biology here. Run some samples of each group again, in one batch."
    if not test.entry["separable"]:
        return [
            Finding("act", "confounded", "confounding", test.summary_sentence(), step, column=batch, topic=_BATCHES)
        ]
    if (share := scan.condition_share_of_batches) > _NEARLY_CONFOUNDED:
        text = (
            f"Batch and biology can hardly be separated: “{batch}” explains {share:.0%} of “{condition}”, so few "
            "samples show what the batches do."
        )
        return [Finding("act", "confounded", "confounding", text, step, column=batch, topic=_BATCHES)]
    if batches["separable"].all():
        return []
    text = f"Batch {listed(batches.index[~batches['separable']])} cannot be separated from biology."
    step = "Do not trust a difference that rests on such a batch alone."
    return [Finding("look", "confounded", "confounding", text, step, column=batch)]


def batch_findings(scan: Scan) -> list[Finding]:
    """Say whether batches differ, and what the design keeps the test from seeing."""
    if (test := scan.batch_test) is None:
        return []
    findings, batch, n = _confounding(scan, test), scan.options.batch, scan.adata.n_obs
    if not test.entry["separable"]:
        return findings
    if test.has_effect:
        findings.insert(0, _batch_effect(scan, test))
    elif n <= _FEW_SAMPLES or any(finding.level == "act" for finding in findings):
        reason = f"With {n} samples" if n <= _FEW_SAMPLES else "In this design"
        text = f"{test.summary_sentence()} {reason}, the test can hardly find one."
        findings.append(unchecked(_BATCHES, text, column=batch))
    else:
        findings.append(Finding("note", "checked", "batches", test.summary_sentence(), column=batch))
    return findings


def _outweighing(stored: StoredAssociations, name: str, condition: str) -> Finding | None:
    """Return a finding if a column that is named like a batch explains more than the condition does."""
    table = stored.entry["columns"]
    if not names_batches(name) or condition not in table.index:
        return None
    excess = table["variance_share"] - table["variance_share_by_chance"]
    # The other columns were tested within the condition's groups, so their shares are of what that leaves.
    left = 1 - table.loc[condition, "variance_share"]
    if excess[name] * left <= excess[condition]:
        return None
    text = (
        f"“{name}” looks like a batch, and outweighs “{condition}”: beyond chance, they explain "
        f"{excess[name] * left:.0%} and {max(excess[condition], 0):.0%} of the variance."
    )
    step = f"Scan again with {option_text('batch', name)}."
    return Finding("act", "batch", "columns", text, step, column=name, topic=_BATCHES)


def _rivals(scan: Scan, stored: StoredAssociations, condition: str) -> list[Finding]:
    """Name the columns that explain most of the condition. Those named like batches are urgent if they explain all."""
    options, findings = scan.options, []
    is_told = scan.condition_share_of_batches > _NEARLY_CONFOUNDED
    for name in stored.confounded_with(condition):
        if name in (options.subject, *options.conditions) or names_donors(name) or (name == options.batch and is_told):
            continue
        share = stored.entry["overlap"].loc[condition, name]
        level: Level = "act" if share > _NEARLY_CONFOUNDED and names_batches(name) else "look"
        text = f"“{condition}” is largely confounded with {name!r}, which explains {share:.0%} of it."
        step = (
            "Ask whether a column that is confounded with the condition could cause what you find between the groups."
        )
        findings.append(Finding(level, "confounded", "confounding", text, step, column=name, topic=_BATCHES))
    return findings


def column_findings(scan: Scan) -> list[Finding]:
    """Say which other columns of the sheet go with the data, and which with the condition."""
    if (stored := scan.associations) is None:
        return []
    options, table = scan.options, stored.strongest_first()
    has_role = table.index.isin([*options.named_columns, *options.conditions, scan.run.order])
    found = table[(table["qvalue"] < SIGNIFICANCE_LEVEL) & ~has_role]
    urgent = [_outweighing(stored, name, options.condition or "") for name in found.index]
    findings = [finding for finding in urgent if finding is not None]
    if len(found := found[[finding is None for finding in urgent]] if urgent else found):
        text = f"The data {'also ' * bool(options.named_columns)}varies with {listed(found.index)}."
        step = "If a column that the data varies with is technical, treat it as a batch or a covariate."
        sizes = {name: column(scan.adata, "obs", name).nunique() for name in found.index[found["kind"] == "groups"]}
        name = max(sizes, key=lambda name: (names_donors(name), sizes[name]), default="")
        if (
            stored.params.get("subject_key") is None
            and name
            and (names_donors(name) or sizes[name] >= max(_MIN_DONORS, scan.adata.n_obs / _MAX_PER_DONOR))
        ):
            step += f" If {name!r} names donors, scan again with {option_text('subject', name)}."
        findings.append(Finding("look", "association", "columns", text, step, column=found.index[0]))
    return findings + _rivals(scan, stored, options.condition or "")


def hidden_group_findings(scan: Scan) -> list[Finding]:
    """Name the samples of the groups that the sheet does not have, except those of the largest."""
    if "silhouette" not in scan.adata.uns.get("hidden_factors", ()):
        return []
    groups = scan.adata.obs["hidden_factors_group"]
    wrong = scan.problems.loc[scan.problems["problem"] == "mislabelled", "sample"]
    if len(wrong) and scan.options.condition is not None:
        is_right = ~groups.index.isin(wrong)
        labels = column(scan.adata, "obs", scan.options.condition)[is_right]
        if labels.groupby(groups[is_right].to_numpy()).nunique().max() == 1:  # they are the groups, rightly labelled
            return []
    members = [list(own) for own in groups.groupby(groups, observed=True).groups.values()]
    text = (
        f"The samples fall into {len(members)} distinct groups that the sheet does not name. Apart from the largest, "
        f"of {len(members[0]):,}, they are: {'; '.join(listed(own, NAMED) for own in members[1:])}."
    )
    step = "Find out what the hidden groups share, such as a day or a run, and add it to the sheet as a batch."
    return [Finding("look", "hidden_groups", "hidden", text, step, [name for own in members[1:] for name in own])]
