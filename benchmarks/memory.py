"""Resident memory, each job in a new process."""

from __future__ import annotations

from .harness import in_new_process, table

_TEMPLATE = """
    import wrapomics as wo
    from benchmarks.harness import peak_memory
    from benchmarks.planting import methylation
    from benchmarks.speed import video
    {}
    print(*peak_memory(lambda: {}))
"""
_PROSTATE = "adata = wo.datasets.prostate()"
_JOBS = {
    "prostate, `pp.wrap` and `tl.fastddc`": (_PROSTATE, "(wo.pp.wrap(adata), wo.tl.fastddc(adata))"),
    "the same, exact search": (_PROSTATE, "(wo.pp.wrap(adata), wo.tl.fastddc(adata, search='exact'))"),
    "`pca`, 230 × 921,600 uint8": ("X = video()", "wo.pca(X, n_comps=3)"),
    "`outliers`, 96 × 150,000 float32": ("X = methylation(96, 150_000).X", "wo.outliers(X)"),
}


def run(only: str) -> None:
    """The first of two runs may have to compile, which takes memory of its own."""

    def row(name: str, setup: str, job: str) -> list[str]:
        peak, before = [in_new_process(_TEMPLATE.format(setup, job)) for _ in range(2)][1]
        return [name, f"{peak:.0f} MB", f"{peak - before:.0f} MB"]

    rows = (row(name, *job) for name, job in _JOBS.items() if only in name)
    table("Memory", ["job", "the process's peak", "more than before the job"], rows)
