import functools
import hashlib
import http.server
import os
import threading

import numpy as np
import pytest
from helpers import close

import wrapomics as wo
from wrapomics.datasets import _remote


def test_bladder():
    adata = wo.datasets.bladder()
    assert adata.shape == (57, 22_283)
    assert adata.obs.loc["GSM71019.CEL"].tolist() == ["3", "Normal", "Normal"]


def test_prostate(prostate):
    assert prostate.shape == (136, 12_600)
    assert prostate.obs["split"].tolist() == ["train"] * 102 + ["test"] * 34
    assert prostate.obs["label"].value_counts().to_dict() == {"tumour": 77, "normal": 59}
    assert prostate.X[0, -3:].tolist() == [14, -23, 14]


def test_the_studies_of_the_tutorials(real_data, monkeypatch):
    monkeypatch.setenv("WRAPOMICS_DATA", str(real_data))
    lines = wo.datasets.cell_lines()
    assert lines.obs.groupby(["cell_line", "protocol"], observed=True).size().tolist() == [4] * 6
    assert (lines.X.round() == lines.X).all()
    assert wo.datasets.protein_groups().obs["condition"].value_counts().tolist() == [3, 3, 3]


def test_the_cells_of_the_tutorials(real_data, monkeypatch):
    monkeypatch.setenv("WRAPOMICS_DATA", str(real_data))
    cells, donors = wo.datasets.blood_cells(), wo.datasets.blood_donors()
    assert (cells.shape, donors.shape) == ((3774, 16791), (7811, 1000))
    assert cells[:, "CD79A"].to_df().groupby(cells.obs["lineage"], observed=True).mean().idxmax().item() == "B cell"
    assert donors.obs.groupby("donor", observed=True)["age"].nunique().tolist() == [1] * 40


def test_simulate_says_where_it_planted():
    adata = wo.datasets.simulate(200, 100, shift=5, outliers=0.1)
    close(adata.X - adata.layers["clean"], 5 * adata.layers["planted"])
    assert (adata.layers["planted"] != 0).mean() == pytest.approx(0.1, abs=0.01)
    assert np.corrcoef(adata.layers["clean"][:, [0, 2]].T)[0, 1] == pytest.approx(0.85**2, abs=0.1)


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "a.rda").write_bytes(b"content")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_remote, "_HOST", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setattr(_remote, "_FILES", {"a.rda": ("site", hashlib.sha256(b"content").hexdigest())})
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("WRAPOMICS_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "site" / "a.rda"
        running.shutdown()


def test_a_file_is_downloaded_once(server):
    assert _remote.fetch("a.rda").read_bytes() == b"content"
    server.unlink()
    assert _remote.fetch("a.rda").read_bytes() == b"content"


def test_any_of_several_folders_may_hold_a_file(server, monkeypatch):
    monkeypatch.setenv("WRAPOMICS_DATA", os.pathsep.join(["", "absent", str(server.parent)]))
    assert _remote.fetch("a.rda") == server


def test_a_wrong_file_is_refused(server, monkeypatch):
    server.write_bytes(b"other")
    with pytest.raises(ValueError, match="SHA256"):
        _remote.fetch("a.rda")
    monkeypatch.setenv("WRAPOMICS_DATA", str(server.parent))
    with pytest.raises(ValueError, match="damaged or another file"):
        _remote.fetch("a.rda")


def test_a_failed_download_names_the_remedy(server):
    server.unlink()
    with pytest.raises(OSError, match="WRAPOMICS_DATA"):
        _remote.fetch("a.rda")
