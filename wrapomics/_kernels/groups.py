"""Sums within groups, under many labellings of the same samples."""

from __future__ import annotations

from .compiling import In, Out, kernel
from .lanes import LANES, lane_sum, load, singles, where


@kernel
def within_sums(gram: In, labellings: In, out: Out) -> None:
    """Set ``out[t, g]`` to the sum of ``gram[i, j]`` over all i and j that labelling t puts in group g.

    Both inputs are float32, with rows padded to whole vectors. ``gram`` holds the upper triangle of a
    symmetric matrix, doubled off the diagonal.
    """
    for i in range(len(gram)):
        for t in range(len(labellings)):
            total = singles(0.0)
            for j in range(i - i % LANES, gram.shape[1], LANES):
                total = where(load(labellings, t, j) == labellings[t, i], total + load(gram, i, j), total)
            out[t, int(labellings[t, i])] += lane_sum(total)
