"""The tokeniser against Python's, round trips through the writers, and arbitrary bytes."""

import csv
import io
import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import same
from hypothesis import given, settings
from hypothesis import strategies as st

import wrapomics as wo
from wrapomics.io._common.errors import FileContentError
from wrapomics.io._grid import records, split
from wrapomics.io._write.tables import write_table

pytestmark = pytest.mark.usefixtures("quiet")
FIELDS = st.text("ab1.,;\t\"' \né=", max_size=6)
# The reader strips spaces around a name, and takes any line end inside one for a line feed.
NAMES = st.text("ab1.,;\t\"' \né=-@|", min_size=1, max_size=6).filter(lambda name: name == name.strip())
EXPORTS = [path for folder in ("inputs", "passed_on") for path in (Path(__file__).parent / folder).iterdir()]
FILES = sorted(path for path in EXPORTS if path.is_file() and path.stat().st_size < 30_000)


@settings(max_examples=300)
@given(
    st.lists(st.lists(FIELDS, min_size=2, max_size=4), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_records_split_as_pythons_csv_does(rows, sep, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=sep, quoting=quoting, lineterminator="\n").writerows(rows)
    expected = [[field.strip() for field in row] for row in csv.reader(io.StringIO(text.getvalue()), delimiter=sep)]
    lines = enumerate(text.getvalue().split("\n")[:-1], 1)
    assert [split(record, sep) for _, record in records(lines, sep)] == expected


@settings(max_examples=120)
@given(
    st.lists(NAMES, min_size=2, max_size=4, unique=True),
    st.lists(NAMES, min_size=2, max_size=4, unique=True),
    st.lists(st.floats(allow_infinity=False), min_size=16, max_size=16),
    st.sampled_from(["t.tsv", "t.csv", "t.csv.gz", "t.h5ad"]),
)
def test_what_is_written_reads_back(tmp_path_factory, samples, genes, numbers, name):
    values = np.reshape(numbers, (4, 4))[: len(samples), : len(genes)]
    values[:, -1] = 0.5  # a sample without any value is no sample
    table = pd.DataFrame(values, samples, genes)
    path = tmp_path_factory.mktemp("fuzz") / name
    if name == "t.h5ad":
        wo.write(anndata.AnnData(table), path)
    else:
        write_table(table.T, path, "id")
    adata = wo.read(path, verbose=False)
    assert (adata.obs_names.tolist(), adata.var_names.tolist()) == (samples, genes)
    same(adata.X, values)


def damaged(content, rng):
    start = rng.integers(len(content))
    stop = start + rng.choice([0, 1, 20, 200, 2000])
    return content[:start] + rng.choice([b"", b"\n", b"\t", b'"', b","]) + content[stop:]


def check_table_or_own_error(path):
    try:
        adata, error = wo.read(path, verbose=False), None
    except ValueError as refusal:
        adata, error = None, refusal
    if error is None:
        assert min(adata.shape) > 0
    else:
        assert str(error).startswith("Cannot read")
        assert not isinstance(error.__cause__, LookupError | TypeError | AttributeError | StopIteration | ValueError)
        assert isinstance(error.__context__, FileContentError) or "damaged" in str(error)


@settings(max_examples=300)
@given(st.binary(max_size=60) | st.text('ab1.,;\t" \n#!-', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes"
    path.write_bytes(content)
    check_table_or_own_error(path)


@pytest.mark.parametrize(
    "source",
    [path for path in FILES if path.suffix not in {".xlsx", ".loom", ".rds"}],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_a_damaged_export_gives_a_table_or_our_error(source, tmp_path):
    rng = np.random.default_rng(0)
    content = source.read_bytes()[: 6000 if source.parent.name == "passed_on" else 1500]
    for _ in range(25):
        (tmp_path / "file").write_bytes(damaged(content, rng))
        check_table_or_own_error(tmp_path / "file")


@pytest.mark.parametrize("source", sorted(path for path in EXPORTS if path.is_dir()), ids=lambda path: path.name)
def test_a_folder_with_a_damaged_file_gives_a_table_or_our_error(source, tmp_path):
    rng = np.random.default_rng(0)
    folder = shutil.copytree(source, tmp_path / "folder")
    for path in rng.choice(sorted(path for path in folder.rglob("*") if path.is_file()), 25):
        content = path.read_bytes()
        path.write_bytes(damaged(content, rng))
        check_table_or_own_error(folder)
        path.write_bytes(content)


def test_a_quoted_line_end_does_not_mislead_the_choice_of_separator(tmp_path):
    genes = ['1\t1\n"', ";"]
    write_table(pd.DataFrame([[0.0, 1], [2, 3]], genes, ["1", ";"]), tmp_path / "t.tsv", "id")
    assert wo.read(tmp_path / "t.tsv", verbose=False).var_names.tolist() == genes
