"""Put variables in an order in which those that are strongly correlated lie together."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, helper, intp, kernel

LINKS = 2  # neighbours that each variable is linked by; with one, a cluster could hold only one mutual pair
_LARGEST_CLUSTER = 256  # variables; with 100 samples they fit in the second-level cache
# The rows of the kernel's scratch array. Each cluster is a tree, and also a linked list that starts at the root.
_PARENT, _SIZE, _NEXT, _LAST = range(4)


@helper
def _root(clusters: Out, j: int) -> int:
    """Return the root of the cluster that holds variable j."""
    while clusters[_PARENT, j] != j:
        j = intp(clusters[_PARENT, j])
    return j


@kernel
def _link(first: In, second: In, clusters: Out, order: Out) -> None:
    """Join the clusters of ``first[p]`` and ``second[p]`` for each p in turn, and list all clusters' members."""
    for p in range(len(first)):
        a, b = _root(clusters, intp(first[p])), _root(clusters, intp(second[p]))
        if clusters[_SIZE, a] < clusters[_SIZE, b]:
            a, b = b, a
        if a != b and clusters[_SIZE, a] + clusters[_SIZE, b] <= _LARGEST_CLUSTER:
            clusters[_PARENT, b] = a
            clusters[_SIZE, a] += clusters[_SIZE, b]
            clusters[_NEXT, clusters[_LAST, a]] = b
            clusters[_LAST, a] = clusters[_LAST, b]
    count = 0
    for root in range(len(order)):
        j = root if clusters[_PARENT, root] == root else -1
        while j >= 0:
            order[count] = j
            count += 1
            j = clusters[_NEXT, j]


def linkage_order(neighbors: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Order the variables by single linkage, with clusters of a limited size.

    Both arrays have a row for each variable, with a few of its neighbours, or -1 for none. The strongest serve best.
    """
    d, width = neighbors.shape
    pairs = np.flatnonzero(neighbors >= 0)
    pairs = pairs[np.argsort(-abs(correlations.ravel()[pairs]), kind="stable")]
    clusters = np.empty((4, d), np.int32)
    clusters[_PARENT] = clusters[_LAST] = np.arange(d)
    clusters[_SIZE] = 1
    clusters[_NEXT] = -1
    order = np.empty(d, np.intp)
    _link(pairs // width, neighbors.ravel()[pairs], clusters, order)
    return order
