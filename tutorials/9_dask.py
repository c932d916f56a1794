# %% [markdown]
# # Analyse data that does not fit in memory
#
# You can leave the data on disk. The calls stay the same, and Dask runs them chunk by chunk. This needs the extra
# `dask`. Our store is small, so that the page builds quickly.

# %%
import tempfile
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
from distributed import Client

import wrapomics as wo

client = Client(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", dashboard_address=None)
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

rng = da.random.default_rng(0)
factors = rng.standard_normal((100_000, 10), chunks=(10_000, 10))
X = factors.repeat(20, axis=1).rechunk({1: -1}) + 0.6 * rng.standard_normal((100_000, 200), chunks=(10_000, 200))
X[30_000:33_000, :60:2] += 4  # a fault in a part of run 3
source = anndata.AnnData(X.astype(np.float32))
source.obs["run"] = np.arange(100_000) // 10_000
wo.write(source, folder / "atlas.zarr")

# %% [markdown]
# With `lazy=True`, only the annotation is loaded. The fit uses a seeded sample of 25,000 rows, and is then applied
# to all of them. Results of the size of the input stay lazy.

# %%
adata = wo.read(folder / "atlas.zarr", lazy=True)
wo.pp.wrap(adata)
wo.tl.fastddc(adata)
print(adata.layers["ddc_residuals"])

# %% [markdown]
# A lazy result is computed again each time it is used. So write it once, and go on from the new store. `wo.write`
# computes all layers in one pass, and the store gets its name only when it is complete.

# %%
wo.write(adata, folder / "result.zarr")
result = wo.read(folder / "result.zarr", lazy=True, verbose=False)
wo.pl.cellmap(result, groupby="run", n_vars=60)

# %% [markdown]
# The red block is the fault that we planted, and the batch test names its run.

# %%
wo.tl.batch_effects(result, "run")
result.uns["batch_effects"]["batches"][["n_samples", "flagged_share", "pvalue_adjusted"]].nlargest(
    3, "flagged_share"
).round(4)

# %%
client.shutdown()
scratch.cleanup()

# %% [markdown]
# ## Interpreting the results
#
# The result equals that of the same calls in memory, since both fit on the same sample. That sample must fit on your
# own machine; lower `fit_rows` if it does not. A pattern in only a handful of rows is flagged like any other, but
# plays no part in the fit. With so many rows, even a trivial batch effect has a small p-value, so look at its size.
