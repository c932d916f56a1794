"""What cannot be done ends with one clear line, and ordinary input does not stop anything."""

import codecs
import csv
import datetime
import signal
import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest

import wrapomics as wo

COLUMNS = {
    "bins": pd.cut(np.arange(24), 3),
    "nullable": pd.array([None, *np.arange(23) / 2], "Float64"),
    "dates": [datetime.date(2020, 1, 1 + at % 2) for at in range(24)],
    "times": pd.date_range("2020", periods=24, tz="UTC"),
    "months": pd.period_range("2020-01", periods=2, freq="M").repeat(12),
    "mixed": [1, "a"] * 12,
    "gappy": [None, "a", "b"] * 8,
    "answers": [None, True, False] * 8,
    "nothing": [None] * 24,
    "boxed": np.arange(24).astype(object),
    "mg/kg": [0, 1, 2] * 8,
    7: ["x", "y"] * 12,
}


def logs(n=24, d=200):
    return anndata.AnnData(np.random.default_rng(0).normal(10, 1, (n, d)))


def test_a_scan_writes_every_ordinary_column(tmp_path, quiet):
    adata = logs()
    adata.obs = pd.DataFrame(COLUMNS, index=adata.obs_names)
    adata.var["when"] = datetime.date(2020, 1, 1)
    wo.scan(adata, condition="mg/kg", batch="dates").write(tmp_path)
    obs = anndata.read_h5ad(tmp_path / "result.h5ad").obs
    assert obs.iloc[1, :12].astype(str).tolist()[:3] == ["(-0.023, 7.667]", "0.0", "2020-01-02"]
    assert obs.iloc[:, :12].isna().sum().tolist() == adata.obs.isna().sum().tolist()


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_write_says_which_columns_became_text(tmp_path, suffix):
    adata = logs()
    adata.obs = pd.DataFrame({name: COLUMNS[name] for name in ("bins", "nullable", "gappy")}, index=adata.obs_names)
    with pytest.warns(wo.WrapomicsWarning, match="Saved 'bins' as text"):
        wo.write(adata, tmp_path / f"study.{suffix}")
    assert wo.read(tmp_path / f"study.{suffix}", verbose=False).obs["bins"].cat.ordered
    assert adata.obs["nullable"].dtype == "Float64"


def test_an_error_of_excel_in_a_sheet_is_a_gap_and_a_dash_is_a_label(tmp_path):
    (tmp_path / "t.csv").write_text("id,a,b,c\ng1,1.5,2,3\ng2,2,3,4.5\n")
    (tmp_path / "s.csv").write_text("sample,bmi,dose\na,#DIV/0!,-\nb,20.5,1\nc,22,10\n")
    obs = wo.read(tmp_path / "t.csv", samples=tmp_path / "s.csv", verbose=False).obs
    assert obs["bmi"].fillna(0).tolist() == [0, 20.5, 22]
    assert obs["dose"].tolist() == ["-", "1", "10"]


def test_an_interrupt_within_the_parser_is_not_lost(tmp_path, monkeypatch):
    decode = codecs.BufferedIncrementalDecoder.decode
    raised = []

    def interrupted(*args, **kwargs):
        if "c_parser_wrapper" in sys._getframe(1).f_code.co_filename and not raised:
            raised.append(True)
            signal.raise_signal(signal.SIGINT)
        return decode(*args, **kwargs)

    (1000 * logs().to_df()).astype(int).add_prefix("g").rename(index="s{}".format).T.to_csv(tmp_path / "t.csv")
    monkeypatch.setattr(codecs.BufferedIncrementalDecoder, "decode", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        wo.read(tmp_path / "t.csv")
    except KeyboardInterrupt:
        assert raised
    else:
        assert not raised
        pytest.skip("this pandas runs no Python code within its parser")
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_a_full_disk_is_an_error_wherever_it_strikes(tmp_path):
    script = """
import os, resource, numpy as np, wrapomics as wo
adata = wo.datasets.simulate(24, 300)
adata.uns["small"] = {str(at): np.arange(50) for at in range(40)}
wo.write(adata, "whole.h5ad")
for limit in range(500, os.path.getsize("whole.h5ad"), 2500):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        wo.write(adata, "cut.h5ad")
    except OSError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert set(done.stdout.splitlines()) == {"[Errno 27] Could not write 'cut.h5ad': File too large"}
    assert [path.name for path in tmp_path.iterdir()] == ["whole.h5ad"]


@pytest.mark.parametrize("share", [0.55, 0.7, 0.9])
def test_a_scan_of_a_sparse_table_runs_what_it_can(tmp_path, share, quiet):
    adata = logs(100)
    adata.obs["run"] = ["a", "b"] * 50
    adata.X[::2] += np.linspace(-2, 2, 200)
    adata.X[np.random.default_rng(0).random(adata.shape) < share] = np.nan
    result = wo.scan(adata, batch="run")
    assert "batches" in result.verdict
    assert ("ddc" in result.adata.uns) != any("too sparse to tell" in text for text in result.findings)
    assert ("<i>Score</i>" in result.write(tmp_path).read_text()) == ("ddc" in result.adata.uns)


@pytest.mark.parametrize("n", [1, 3])
def test_a_scan_of_too_few_samples_names_the_cause(n):
    with pytest.raises(ValueError, match=f"takes at least 4; got {n}"):
        wo.scan(logs(n))


def test_the_gmt_file_holds_no_formula(tmp_path):
    adata = wo.datasets.simulate(60, 100)
    adata.var_names = ["=1+1", *adata.var_names[1:]]
    wo.tl.modules(adata)
    wo.write_modules(adata, tmp_path)
    fields = [field for row in csv.reader((tmp_path / "modules.gmt").open(), delimiter="\t") for field in row]
    assert [field for field in fields if "=" in field] == ["'=1+1"]
