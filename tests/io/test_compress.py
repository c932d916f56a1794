import anndata
import h5py
import numpy as np
import pandas as pd
from helpers import same
from scipy import sparse

from wrapomics.io._write.stores import write_store


def test_a_compressed_file_is_smaller_and_holds_the_same(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.poisson(20, (37, 9001)).astype(np.float32)
    adata = anndata.AnnData(
        np.where(counts > 30, np.nan, rng.standard_normal(counts.shape)),
        obs=pd.DataFrame({"group": pd.Categorical(np.resize(["α", "b"], 37))}, [f"s{i}" for i in range(37)]),
        layers={"counts": counts, "flags": sparse.csr_matrix((counts > 22).astype(np.int8))},
        uns={
            "wide": rng.integers(0, 9, (2, 100_000)),
            "empty": np.empty((0, 3)),
            "nested": {"text": "a", "none": {}, "n": np.array(3)},
        },
    )
    path = tmp_path / "a.h5ad"
    adata.write_h5ad(path)
    size = path.stat().st_size
    path.unlink()
    write_store(adata, path, compressed=True)
    again = anndata.read_h5ad(path)
    same(again.X, adata.X)
    same(again.layers["counts"], counts)
    same(again.layers["flags"].toarray(), counts > 22)
    same(again.uns["wide"], adata.uns["wide"])
    pd.testing.assert_frame_equal(again.obs, adata.obs)
    assert (again.uns["empty"].shape, again.uns["nested"]) == ((0, 3), adata.uns["nested"])
    assert path.stat().st_size < 0.6 * size
    assert [file.name for file in tmp_path.iterdir()] == ["a.h5ad"]
    with h5py.File(path) as root:
        assert (root["layers/counts"].compression, root["X"].compression) == ("gzip", None)  # noise hardly shrinks
