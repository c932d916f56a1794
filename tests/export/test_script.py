"""The exported script, with the real limma, and the manual's example, with the real PyDESeq2."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from export.studies import atlas, exported, genes, read_text, study
from helpers import close
from scipy import stats

import wrapomics as wo
from benchmarks import export as benchmark

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
TWO_GROUPS = ["drug", "ctrl"] * 6


@pytest.fixture(scope="module")
def limma():
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(limma)"], check=False).returncode:
        pytest.skip("needs R with limma")


@pytest.fixture
def run(limma):
    def run(folder, locale="C.UTF-8", **columns):
        """Replace or delete columns of the design, and run the script. Returns its words, and its table or None."""
        if columns:
            design = read_text(folder / "design.tsv").assign(**columns)
            design.dropna(axis=1, how="all").to_csv(folder / "design.tsv", sep="\t", index=False)
        environment = os.environ | {"LC_ALL": locale}
        done = subprocess.run(["Rscript", folder / "differential.R"], env=environment, capture_output=True, check=False)
        path, words = folder / "differential.tsv", (done.stdout + done.stderr).decode()
        assert (path.exists(), "Warning" in words) == (done.returncode == 0, False), words
        if not path.exists():
            return words, None
        return words, pd.read_csv(path, sep="\t", keep_default_na=False, na_values=dict.fromkeys(range(2, 15), "NA"))

    return run


def of(table, comparison):
    return table[table["comparison"] == comparison].set_index("variable").reindex(genes(150))


def effects(Y, tested, *others):
    """The least squares coefficients of the tested column."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(Y)), *others, tested]).astype(float), Y, rcond=None)[0][-1]


@pytest.mark.parametrize("name", benchmark.BY_HAND)
def test_a_published_study_gives_the_results_of_limma_by_hand(name, limma, real_data, tmp_path):
    both = benchmark.beside_limma(name, benchmark.study(name)[:, ::12].copy(), tmp_path)
    assert (both["adj.P.Val"] < 0.05).sum() > 100
    for column in ("logFC", "P.Value", "adj.P.Val"):
        np.testing.assert_allclose(both[column], both[f"{column}_hand"], rtol=1e-3, atol=1e-6 * (column == "logFC"))


def test_random_labels_with_batches_and_hidden_factors_give_a_hit_in_at_most_one_of_ten_draws(limma):
    bladder = wo.datasets.bladder()
    draws = benchmark.null_draws(bladder[bladder.obs["cancer"] == "Cancer", ::75], {"batch": "batch"}, 10)
    assert draws["hit"].sum() <= 1
    assert (draws["factors"] > 0).sum() >= 5


def test_gaps_give_the_right_comparison_or_none_and_a_group_of_one_is_tested(run, tmp_path):
    labels = np.array([*["b", "ctrl", "c"] * 3, "d"])
    adata = study(treatment=labels)
    adata.X[labels == "ctrl", 0] = adata.X[0, 1] = adata.X[:, 2] = np.nan
    words, table = run(exported(adata, tmp_path))
    assert "only one sample has 'd'" in words
    means = adata.to_df().groupby(labels).mean()
    for first, second in [("ctrl", "b"), ("ctrl", "d"), ("b", "c")]:
        close(of(table, f"{second} vs {first}")["logFC"], means.loc[second] - means.loc[first], 1e-5)
    assert of(table, "b vs ctrl")[["n", "n_reference"]][:2].to_numpy().tolist() == [[3, 0], [2, 3]]
    pairs = table[table["comparison"] != "any difference"].dropna(subset="P.Value")
    close(pairs["adj.P.Val.global"], stats.false_discovery_control(pairs["P.Value"]), 1e-5)
    assert (pairs["comparison"].nunique(), of(table, "any difference")["adj.P.Val"][3:30].max() < 1e-4) == (6, True)


def test_shallow_counts_are_tested_as_logs(run, tmp_path):
    adata = study("counts", treatment=TWO_GROUPS)
    adata.X = np.random.default_rng(0).binomial(adata.X.astype(int), 0.008).astype(float)
    folder = exported(adata, tmp_path, kind="counts")
    table = of(run(folder)[1], "drug vs ctrl").dropna(subset="logFC")
    sizes = read_text(folder / "design.tsv")["library_size"].astype(float).to_numpy()
    logs = np.log2(1 + adata[:, table.index].X * np.median(sizes) / sizes[:, None])
    close(table["logFC"], logs[::2].mean(axis=0) - logs[1::2].mean(axis=0), 1e-5)
    assert "by limma-trend" in (folder / "methods.txt").read_text()


def test_a_confounded_batch_leaves_only_the_comparisons_that_stand(run, tmp_path):
    adata = study("betas", treatment=list("abc") * 4, run=list("xxy") * 4)
    folder = exported(adata, tmp_path, batch="run")
    words, table = run(folder)
    assert set(table["comparison"]) == {"b vs a"}
    assert "Cannot test 'c vs a': it is wholly confounded with 'run'" in words
    m_values = np.log2(adata.X / (1 - adata.X))
    close(of(table, "b vs a")["logFC"], m_values[1::3].mean(axis=0) - m_values[::3].mean(axis=0), 1e-5)
    words, table = run(folder, use=["yes", "no", "yes"] * 4)
    assert (table, "Nothing can be tested" in words) == (None, True)
    assert set(run(folder, run=None)[1]["comparison"]) == {"c vs a"}
    assert "no replicates" in run(folder, use=[1, 1] + [0] * 10)[0]
    assert "are all 'a'" in run(folder, use=[1, 0, 0] * 4)[0]
    assert "'maybe' for 's0'" in run(folder, use=["maybe"] + [1] * 11)[0]


def test_subjects_are_pairs_in_one_comparison_and_count_once_in_another(run, tmp_path):
    sheet = {"treatment": ["pre", "pre", "post", "post"] * 6, "arm": np.repeat(["p", "q"], 12)}
    adata = study(**sheet, mouse=np.repeat(list("abcdef"), 4))
    adata.X += np.repeat(np.random.default_rng(1).normal(0, 2, (6, 150)), 4, axis=0)
    words, table = run(exported(adata, tmp_path, condition=["arm", "treatment"], subject="mouse"))
    assert "'q:pre vs p:pre', 'q:post vs p:post' between the subjects" in words
    before, after = (adata.X.reshape(6, 2, 2, 150).mean(axis=2)[:, at] for at in (0, 1))
    within, between = of(table, "p:post vs p:pre"), of(table, "q:pre vs p:pre")
    close(within["logFC"], (after - before)[:3].mean(axis=0), 1e-5)
    close(between["logFC"], before[3:].mean(axis=0) - before[:3].mean(axis=0), 1e-5)
    assert (within["adj.P.Val"][:30] < 0.01).all()
    assert (between["n"].max(), (between["P.Value"] < 0.05).mean() < 0.1) == (3, True)


def test_a_quantity_gets_a_slope_and_gaps_in_the_sheet_lose_no_sample(run, tmp_path):
    age, batch = np.linspace(20.5, 75.5, 12), ["1-2", "y"] * 5 + [None] * 2
    adata = study(size=0.1, moved_by="age", age=age, run=batch)
    folder = exported(adata, tmp_path, condition="age", batch="run")
    words, table = run(folder, run=lambda design: design["run"].replace({"1-2": "02-Jan"}))
    assert "Changed" not in words
    assert "'run' is missing for 's10', 's11'" in words
    close(of(table, "age")["logFC"], effects(adata.X, age, pd.Series(batch) == "y", pd.isna(batch)), 1e-6)
    script, rin = (folder / "differential.R").read_text(), np.random.default_rng(0).uniform(5, 9, 12).round(2)
    (folder / "differential.R").write_text(script.replace('covariates <- c("run"', 'covariates <- c("rin"'))
    assert "Add it to `quantities`" in run(folder, rin=[str(each).replace(".", ",") for each in rin])[0]
    (folder / "differential.R").write_text(
        script.replace('<- c("run"', '<- c("rin"').replace("ies <- c(", 'ies <- c("rin", ')
    )
    close(of(run(folder)[1], "age")["logFC"], effects(adata.X, age, rin), 1e-6)


def test_names_stay_text_and_a_spreadsheet_may_save_the_design(run, tmp_path):
    name, odd = 'Dosé "x" $1', '+dox"); q() #é\\'
    adata = study("counts", moved_by=name, **{name: ["007", odd] * 6})
    adata.obs_names = ["01", "1", "NA", "SEPT2", "=1+1", 'a"b', "it's", "µ 1", "a\tb", "# c", "twin", "twin"]
    names = ["NA", "007", "1-Mar", "=SUM(A1)", "5\" 3'", "β-actin", "same", "same", "back\\", "a\nb"]
    adata.var_names = names + genes(150)[10:]
    folder = exported(adata, tmp_path, condition=name)
    assert (folder / "differential.R").read_bytes().isascii()
    design = read_text(folder / "design.tsv").replace({"01": "1", "SEPT2": "2-Sep", "007": "7", "True": "TRUE"})
    design.loc[2, "use"], design["my remarks"] = "FALSE", ""
    for encoding, separator, locale in [("utf-8-sig", "\t", "C"), ("utf-16", "\t", "C.UTF-8"), ("cp1252", ";", "C")]:
        text = design[::-1].to_csv(sep=separator, index=False, lineterminator="\r\n") + separator * 5 + "\r\n"
        (folder / "design.tsv").write_bytes(text.encode(encoding))
        words, table = run(folder, locale)
        assert ("Left out 1 of 12 samples: 'NA'" in words, "Changed" in words) == (True, False)
        assert set(table["comparison"]) == {f"'{odd} vs 007"}
        hits = table[(table["logFC"] > 1) & (table["adj.P.Val"] < 0.01)]
        assert sorted(hits["variable"]) == sorted(each.replace("=", "'=") for each in adata.var_names[:30])
    methods = (folder / "methods.txt").read_text("utf-8")
    assert re.search(rf"tested '{re.escape(name)}' in 11 samples with limma \d.* left out", methods)


def test_a_cell_type_is_tested_with_the_given_labels_until_the_user_takes_the_suggested_ones(run, tmp_path):
    folder = exported(atlas(), tmp_path, cell_type="type") / "T_NK"
    words, given = run(folder)
    assert "the scan suggests another 'treatment' for '8', '9'" in words
    mended = run(folder, treatment=lambda design: design["suggested_treatment"])[1]
    assert [(table["adj.P.Val"] < 0.001).sum() for table in (given, mended)] == [0, 30]
    assert "changed the label in 'treatment' of '8', '9'" in (folder / "methods.txt").read_text()


def test_the_manuals_example_finds_the_planted_genes_with_the_real_pydeseq2(tmp_path, monkeypatch):
    pytest.importorskip("pydeseq2")
    adata = study("counts", treatment=["none", "drug"] * 6, run=[1] * 6 + [2] * 6)
    adata.obs.loc["s0", "treatment"] = None
    exported(adata, tmp_path, batch="run")
    monkeypatch.chdir(tmp_path)
    manual, names = (Path(__file__).parents[2] / "docs" / "differential.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    results = names["test"].results_df
    assert list(results.index[(results["padj"] < 0.001) & (results["log2FoldChange"] > 1)]) == genes(30)
