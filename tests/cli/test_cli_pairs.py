"""``wrapomics pairs`` gives the table of the function."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app


def run(*arguments, code=0):
    result = CliRunner().invoke(_app, ["pairs", *arguments], catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def written(name="out.tsv"):
    return pd.read_csv(name, sep="\t")


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    genes = wo.datasets.simulate(40, 30).to_df()
    noise = np.random.default_rng(0).normal(size=(40, 3))
    traits = (genes.iloc[:, :3] + noise / 2).set_axis(["age", "glucose", "insulin"], axis=1)
    sheet = traits.assign(run=np.resize(["a", "b"], 40))
    genes.T.to_csv("genes.tsv", sep="\t", index_label="id")
    sheet.to_csv("sheet.csv", index_label="sample")
    return genes, traits, sheet


def test_one_table_given_a_column_of_the_sheet(study):
    genes, _, sheet = study
    result = run("genes.tsv", "--samples", "sheet.csv", "--covariates", "run", "--top", "20", "-o", "out.tsv", "--json")
    expected = wo.pairs(genes, covariates=sheet["run"], top=20)
    pd.testing.assert_frame_equal(written(), expected, check_dtype=False)
    summary = json.loads(result.stdout)
    assert (summary["tested"], summary["passed"], summary["listed"]) == (435, expected.attrs["passed"], 20)


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.filterwarnings("ignore:Left out 2 rows")
def test_a_second_table_is_turned_and_joined_by_its_names(study, is_transposed):
    genes, traits, _ = study
    traits = traits.iloc[:1:-1]
    (traits.T if is_transposed else traits).to_csv("traits.csv")
    assert "Left out 2 rows" in run("genes.tsv", "traits.csv", "-o", "out.tsv").stderr
    assert set(written()["b"]) == set(traits)
    pd.testing.assert_frame_equal(written(), wo.pairs(genes, traits), check_dtype=False)
    assert "an input" in run("genes.tsv", "traits.csv", "-o", "traits.csv", "--force", code=1).stderr


def test_traits_come_from_the_sheet(study):
    genes, traits, _ = study
    run("genes.tsv", "--samples", "sheet.csv", "--trait", "age", "--trait", "insulin", "-o", "out.tsv")
    pd.testing.assert_frame_equal(written(), wo.pairs(genes, traits[["age", "insulin"]]), check_dtype=False)


def test_nodes_get_symbols_and_stay_apart_and_stay_text(study):
    genes = study[0].iloc[:, :3]
    genes.T.assign(symbol=["=TP53", "MYC", "MYC"]).to_csv("genes.tsv", sep="\t", index_label="id")
    genes.T.set_axis(["=TP53", "p1", "p2"]).to_csv("proteins.tsv", sep="\t", index_label="id")
    run("genes.tsv", "proteins.tsv", "--fdr", "1", "-o", "out.tsv")
    assert set(written()["source"]) == {"'=TP53", "MYC (g1)", "MYC (g2)"}
    assert set(written()["target"]) == {"'=TP53 (second table)", "p1", "p2"}


def test_tables_of_other_samples_are_refused(study):
    study[0].T.add_prefix("x").to_csv("other.tsv", sep="\t", index_label="id")
    assert "share no row label: one has 's0'" in run("genes.tsv", "other.tsv", code=1).stderr


def test_between_the_groups_of_a_column(study):
    genes, _, sheet = study
    run("genes.tsv", "--samples", "sheet.csv", "--between", "run", "--fdr", "1", "-o", "out.tsv", "--json")
    pd.testing.assert_frame_equal(written(), wo.pairs(genes, between=sheet["run"], fdr=1), check_dtype=False)
