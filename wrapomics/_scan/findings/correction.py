"""What a correction did to the batches, and how to use it."""

from __future__ import annotations

import shlex

from ..._runtime.messages import worded
from ..correction import correction_options
from ..results import Scan
from .finding import Finding

_LEFT = 1.5  # times the share that chance gives; with more, a part of the batch effect is said to stay. Arbitrary


def correction_step(scan: Scan) -> str:
    """Say how to allow for the batches and the drift, in a test and in a picture."""
    keywords = correction_options(scan.adata, scan.options, scan.run)
    arguments = [repr(value) if name == "batch_key" else f"{name}={value!r}" for name, value in keywords.items()]
    flags = [
        word
        for name, value in keywords.items()
        for each in ([value] if isinstance(value, str) else value)
        for word in (f"--{name.removesuffix('_key')}", each)
    ]
    call = worded(
        python=f"pp.correct_batches({', '.join(['adata', *arguments])})",
        command_line=f"wrapomics correct, with {shlex.join(flags)}",
    )
    batch = scan.options.batch
    tests = "" if batch is None else f"Give differential tests the uncorrected values, with {batch!r} as a covariate. "
    use = "To remove the drift" if "order" in keywords else "For plots and clustering"
    stored = "use the result's layer 'corrected', or " if scan.correction and not scan.options.cell_type else ""
    return f"{tests}{use}, {stored}run {call}."


def correction_findings(scan: Scan) -> list[Finding]:
    """Say how much of a batch effect the correction removed."""
    test, correction = scan.batch_test, scan.correction
    if test is None or correction is None or not test.has_effect:
        return []
    before, after = correction.before, correction.after
    is_left = after.batch > _LEFT * test.entry["variance_share_by_chance"] and after.batch > before.batch / 4
    text = (
        f"The batch effect can {'only partly ' if is_left else ''}be removed. After correction, "
        f"“{scan.options.batch}” goes from {before.batch:.1%} of the variance to {after.batch:.1%}"
    )
    if scan.options.condition is not None:
        text += f", and “{scan.options.condition}” from {before.condition:.1%} to {after.condition:.1%}"
    text += ". That flatters, as the correction was fitted to the same samples."
    return [Finding("look" if is_left else "note", "correction", "pca", text, column=scan.options.batch)]
