"""The data of the paper and the tutorials, downloaded once from fixed commits and checked against its hashes."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..io import read
from ..io._formats.r_objects import RObject, read_objects

_HOST = "https://raw.githubusercontent.com"
_SIS = "cran/SIS/97c211f37ec3a8493bc2f55104dc4d2494bb825b/data"
_CELLWISE = "cran/cellWise/2d8d62a07c275e9d44c1320f05f9a6cb0ff777f6/data"
_MIXOLOGY = "LuyiTian/sc_mixology/19667e111aac52abbfcaa6fff07da2fd05984709/data/csv"
_VOLCANO = "quantixed/VolcanoPlotR/ded70ae00ea56f02f277ae7a74876a068ce96425/inst/extdata"
_TOPICS = "stephenslab/fastTopics/8406f5f4de379e7ff8b43ecfee93cca42a8e7a57/data"
_DESIGN_POP = "chrisycd/scDesignPop/e05f1f9c873d413d70efd12d065e6cc53eded081/data"
_MVLEARN = "mvlearn/mvlearn/6a6022f868cf3ed2b2b0db38fe2ceaf9d6d01c8a/mvlearn/datasets/nutrimouse"
_REMOTE_NAMES = {"VolcanoPlotR_proteinGroups.txt": "proteinGroups.txt"}
_FILES = {
    "sc_celseq2.count.csv.gz": (_MIXOLOGY, "a82aa89b8995aed412f4260c0adb343967e33a801af6f2e0aa647c1d897a5a21"),
    "sc_celseq2.metadata.csv.gz": (_MIXOLOGY, "78429916bac394d92d8c972059a8f195c5479ce578da04f1eb3ba599585ef3d9"),
    "sc_dropseq.count.csv.gz": (_MIXOLOGY, "98c0bb6a9fbf4b93967ef82cef9985d7691cf59a31dc5b0b3699f70ed1a0fd08"),
    "sc_dropseq.metadata.csv.gz": (_MIXOLOGY, "4c48f3e13778e89192d9861095bc102cc0deb9eba1a7f47a093f5a058ce1aa6a"),
    "VolcanoPlotR_proteinGroups.txt": (_VOLCANO, "8be135b6d0adebbe3c2d7ebdd641164919dfda47c54ee64e905620769ed2d649"),
    "pbmc_facs.RData": (_TOPICS, "90ae0879b8c7ba4d456f9a0d1be964213b0dda6788a7b05b48d867b9f76f2946"),
    "example_sce.rda": (_DESIGN_POP, "36f0d47be65fda1b79c0faa6f6120bd8ae54f9261ae6807dd80f958edefe9101"),
    "gene.csv": (_MVLEARN, "a06b350192e12300d50d024328125670470a77996f20d6d339ee3d3264a08c7d"),
    "lipid.csv": (_MVLEARN, "91c302db9c54d520bf0212df92fe8c1f65b2d6e612c6d120de80cb4359324a05"),
    "diet.csv": (_MVLEARN, "7b74c89740ce61d1a9d8f31244ac450db56510a225f2309da4da02a09c0f79e6"),
    "genotype.csv": (_MVLEARN, "d504178dbfb1fd9dd48731b3c65bce7d3b1dc45911c953df63c9d96fe1d76c0f"),
    "prostate.train.rda": (_SIS, "8a4631313f6cd59ced2b2015edcdc11e6c94d05233702cdedc2272dc8df05dea"),
    "prostate.test.rda": (_SIS, "75fedb23351a72018264ebb0d81668efc19149e1e6f04b91274c8edd3955e5ca"),
    "data_glass.rdata": (_CELLWISE, "37eb7dccc76d4a17d03fe06688d1db1e0f5a3042f832567e344e06fe93ead58e"),
    "data_dogWalker.rdata": (_CELLWISE, "9ab6f3b8f170d673825bccb8040d9b815ffbaad5c5e26bc8162dbefddf26840e"),
}


def fetch(name: str) -> Path:
    """Return the path of a checked copy of a file, from ``WRAPOMICS_DATA`` or else by download."""
    folder, digest = _FILES[name]
    url = f"{_HOST}/{folder}/{_REMOTE_NAMES.get(name, name)}"
    folders = filter(None, os.environ.get("WRAPOMICS_DATA", "").split(os.pathsep))
    copies = [Path(own).expanduser() / inner / name for own in folders for inner in ("", "files", "cells")]
    if path := next(filter(Path.is_file, copies), None):
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise ValueError(f"{path} is damaged or another file: its SHA-256 should be {digest}. Get it from {url}.")
        return path
    import pooch

    try:
        return Path(pooch.retrieve(url, f"sha256:{digest}", fname=name, path=pooch.os_cache("wrapomics")))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({type(error).__name__}). Without a network, save it as {name} in a folder "
            "and name that folder in the environment variable WRAPOMICS_DATA."
        ) from error


def r_object(name: str) -> RObject:
    """Return the one object in a data file of R."""
    return next(iter(read_objects(fetch(name)).values()))


def _r_frame(name: str) -> np.ndarray:
    return np.column_stack([column.numbers() for column in r_object(name).elements()])


def _numbered(prefix: str, count: int) -> pd.DataFrame:
    return pd.DataFrame(index=[f"{prefix}{number}" for number in range(1, count + 1)])


def prostate() -> AnnData:
    """Load the expression of 12,600 genes in 136 prostate samples.

    This downloads 1.8 MB once, unless the folder named by ``WRAPOMICS_DATA`` holds the files.

    Returns
    -------
    The data. ``obs["split"]`` is ``"train"`` for 102 samples and ``"test"`` for 34 from another laboratory.
    ``obs["label"]`` is ``"tumour"`` or ``"normal"``. The source gives the genes no names.

    References
    ----------
    Singh, D. et al. (2002). Cancer Cell 1, 203.

    Examples
    --------
    >>> adata = wo.datasets.prostate()  # doctest: +SKIP
    """
    train = _r_frame("prostate.train.rda")
    test = _r_frame("prostate.test.rda")
    table = np.vstack([train, test])
    obs = _numbered("s", len(table))
    obs["split"] = pd.Categorical.from_codes(np.repeat([0, 1], [len(train), len(test)]), ["train", "test"])
    obs["label"] = pd.Categorical.from_codes(table[:, -1].astype(int), ["tumour", "normal"])
    return AnnData(table[:, :-1].copy(), obs=obs, var=_numbered("V", table.shape[1] - 1))


def glass() -> AnnData:
    """Load the X-ray spectra of 180 pieces of old glass in 750 channels. It downloads as :func:`prostate` does.

    Returns
    -------
    The data, with a row for each piece.

    References
    ----------
    Lemberge, P. et al. (2000). Journal of Chemometrics 14, 751.

    Examples
    --------
    >>> adata = wo.datasets.glass()  # doctest: +SKIP
    """
    table = _r_frame("data_glass.rdata")
    return AnnData(table, obs=_numbered("s", len(table)), var=_numbered("V", table.shape[1]))


def dog_walker() -> AnnData:
    """Load 54 video frames of a person walking a dog, from the Weizmann action set. It downloads as :func:`prostate`
    does.

    Returns
    -------
    The data, as uint8. Each row is a frame, and ``row.reshape(adata.uns["frame_shape"])`` is its picture.

    Examples
    --------
    >>> adata = wo.datasets.dog_walker()  # doctest: +SKIP
    """
    frames = 54
    shape = [144, 180, 3]  # height, width and colours
    video = r_object("data_dogWalker.rdata").numbers().reshape((frames, *shape), order="F")
    return AnnData(np.rint(255 * video).astype(np.uint8).reshape(frames, -1), uns={"frame_shape": shape})


_POOLS = 4
_PROTOCOLS = {"CEL-seq2": "sc_celseq2", "Drop-seq": "sc_dropseq"}


def _pooled(protocol: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Deal each cell line's single cells out to pools in turn, and add up their counts. Returns those and the sheet."""
    counts, cells = (pd.read_csv(fetch(f"{_PROTOCOLS[protocol]}.{part}.csv.gz")) for part in ("count", "metadata"))
    lines = cells.loc[cells["demuxlet_cls"] == "SNG", "cell_line_demuxlet"]
    pools = lines.groupby(lines).cumcount() % _POOLS + 1
    summed = counts[lines.index].T.groupby([lines, pools]).sum()
    names = [f"{line} {protocol} {pool}" for line, pool in summed.index]
    sheet = pd.DataFrame({"cell_line": summed.index.get_level_values(0), "protocol": protocol}, index=names)
    return summed.set_axis(names), sheet


def cell_lines() -> AnnData:
    """Load RNA-seq counts of three lung cancer cell lines, each measured by two protocols: a real batch effect.

    The source has single cells, which are added up here to four pools for each line and protocol. It downloads 3.4 MB
    as :func:`prostate` does.

    Returns
    -------
    The raw counts of 24 samples, for the genes that both protocols have. ``obs`` has ``cell_line`` and ``protocol``.

    References
    ----------
    Tian, L. et al. (2019). Nature Methods 16, 479.

    Examples
    --------
    >>> adata = wo.datasets.cell_lines()  # doctest: +SKIP
    """
    counts, sheets = zip(*map(_pooled, _PROTOCOLS), strict=True)
    table = pd.concat(counts, join="inner")
    obs = pd.DataFrame({name: pd.Categorical(values.tolist()) for name, values in pd.concat(sheets).items()})
    obs.index = pd.Index(table.index, dtype=object)
    return AnnData(table.to_numpy(np.float64), obs=obs, var=pd.DataFrame(index=pd.Index(table.columns, dtype=object)))


def protein_groups() -> AnnData:
    """Load MaxQuant's LFQ intensities of 2,010 protein groups, in three conditions with three replicates each.

    Most values are missing. It is the example of the R package VolcanoPlotR, and downloads 2.3 MB as :func:`prostate`
    does.

    Returns
    -------
    The file as :func:`wrapomics.read` reads it, with ``obs["condition"]``.

    Examples
    --------
    >>> adata = wo.datasets.protein_groups()  # doctest: +SKIP
    """
    adata = read(fetch("VolcanoPlotR_proteinGroups.txt"), verbose=False)
    adata.obs["condition"] = pd.Categorical([name.rpartition("_")[0] for name in adata.obs_names])
    return adata


def nutrimouse() -> tuple[AnnData, AnnData]:
    """Load the expression of 120 genes and the shares of 21 fatty acids in the livers of 40 mice.

    Half of the mice lack PPARα, and each genotype was fed five diets. The tables are those of the Python package
    mvlearn, and download 33 kB as :func:`prostate` does.

    Returns
    -------
    The genes, as logs, and the fatty acids, in percent. Both have ``genotype`` and ``diet`` in ``obs``.

    References
    ----------
    Martin, P. G. P. et al. (2007). Hepatology 45, 767.

    Examples
    --------
    >>> genes, lipids = wo.datasets.nutrimouse()  # doctest: +SKIP
    """
    genes, lipids, *sheet = (pd.read_csv(fetch(f"{name}.csv")) for name in ("gene", "lipid", "genotype", "diet"))
    obs = _numbered("mouse", len(genes)).assign(
        **{each.columns[0]: pd.Categorical(_names(each.iloc[:, 0])) for each in sheet}
    )
    first, second = (AnnData(each.to_numpy(), obs.copy(), pd.DataFrame(index=_names(each))) for each in (genes, lipids))
    return first, second


def _names(values: Any) -> pd.Index:
    return pd.Index([str(value) for value in values], dtype=object)


def _labels(column: RObject) -> pd.Categorical:
    return pd.Categorical(_names(column.column()))


def blood_cells() -> AnnData:
    """Load the UMI counts of 3,774 blood cells of one donor, which were sorted into ten types.

    It is the example of the R package fastTopics, and downloads 3.7 MB as :func:`prostate` does.

    Returns
    -------
    The raw counts of 16,791 genes, as a sparse matrix. ``obs`` has ``cell_type``, and the coarser ``lineage``.

    References
    ----------
    Zheng, G. X. Y. et al. (2017). Nature Communications 8, 14049.

    Examples
    --------
    >>> adata = wo.datasets.blood_cells()  # doctest: +SKIP
    """
    source = r_object("pbmc_facs.RData").items()
    cells, genes = source["samples"].items(), source["genes"].items()
    obs = {"cell_type": _labels(cells["celltype"]), "lineage": _labels(cells["subpop"])}
    symbols = make_index_unique(_names(genes["symbol"].column()))
    var = pd.DataFrame({"ensembl": genes["ensembl"].column()}, symbols)
    counts = source["counts"].matrix().tocsr().astype(np.float32)
    return AnnData(counts, obs=pd.DataFrame(obs, _names(range(counts.shape[0]))), var=var)


def blood_donors() -> AnnData:
    """Load the UMI counts of 7,811 blood cells of 40 donors, from the OneK1K cohort.

    It is the example of the R package scDesignPop, and downloads 2.0 MB as :func:`prostate` does.

    Returns
    -------
    The raw counts of 1,000 genes, as a sparse matrix. ``obs`` has ``donor``, ``cell_type``, ``age``, and ``sex`` as the
    source codes it.

    References
    ----------
    Yazar, S. et al. (2022). Science 376, eabf3041.

    Examples
    --------
    >>> adata = wo.datasets.blood_donors()  # doctest: +SKIP
    """
    source = r_object("example_sce.rda")
    cells, counts = (source @ "colData").columns().items(), (source @ "assays" @ "data" @ "listData").items()["counts"]
    obs = {
        "donor": _labels(cells["indiv"]),
        "cell_type": _labels(cells["cell_type"]),
        "sex": pd.Categorical(_names(cells["sex"].numbers().astype(int))),
        "age": cells["age"].numbers(),
    }
    genes = pd.DataFrame(index=_names(counts.dimnames()[0]))
    values = counts.matrix().T.astype(np.float32)
    return AnnData(values, obs=pd.DataFrame(obs, _names(range(values.shape[0]))), var=genes)
