"""`condition` and `apply` mean the same everywhere, and the older names give the same."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app


@pytest.fixture
def study():
    adata = wo.datasets.simulate(36, 100, missing=0.02)
    adata.obs = adata.obs.assign(run=list("xyz") * 12, group=["a", "b"] * 18, age=np.linspace(20, 80, 36))
    adata.X[::2, :30] += 4
    return adata


@pytest.mark.parametrize(
    ("call", "args", "result"),
    [
        (wo.tl.sample_qc, [], lambda a: a.obs["qc_swap_score_group"]),
        (wo.tl.batch_effects, ["run"], lambda a: a.var["batch_effects_share"]),
        (wo.pp.correct_batches, ["run"], lambda a: a.layers["corrected"]),
    ],
)
def test_condition_may_be_given_by_position(study, call, args, result, quiet):
    close(result(call(study, *args, "group", copy=True)), result(call(study, *args, condition="group", copy=True)))


@pytest.mark.parametrize(("call", "layer"), [(wo.tl.outliers, "outliers_pvalues"), (wo.pp.fillna, "filled")])
def test_a_condition_is_a_covariate(study, call, layer, quiet):
    close(*(call(study, **{name: "group"}, copy=True).layers[layer] for name in ("condition", "covariates")))


def test_a_condition_and_covariates_add_up(study):
    frame, sheet = study.to_df(), study.obs
    expected = wo.outliers(frame, covariates=sheet[["group", "age"]])
    result = wo.outliers(study.X, condition=list(sheet["group"]), covariates=sheet["age"].to_numpy())
    close(result.pvalues, expected.pvalues)
    close(
        frame.join(sheet[["group", "age"]]).wrap.outliers(condition="group", covariates="age").pvalues, result.pvalues
    )
    again = result.apply(study.X[:2], condition=["a", "b"], covariates=sheet["age"].to_numpy()[:2])
    close(again.pvalues, expected.model.apply(frame[:2], covariates=sheet[:2]).pvalues, 1e-4)


def test_the_command_fillna_takes_a_condition_or_covariates(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study.to_df().T.to_csv("table.csv")
    study.obs.to_csv("sheet.csv")
    new, old = (
        CliRunner().invoke(_app, ["fillna", "table.csv", "--samples", "sheet.csv", flag, "group"])
        for flag in ("--condition", "--covariates")
    )
    assert new.exit_code == 0
    assert new.stdout == old.stdout


def test_modules_take_any_matrix(study):
    frame = study.to_df()
    expected, result = frame.wrap.modules(min_size=20), wo.modules(study.X, min_size=20)
    assert result.labels.tolist() == expected.labels.tolist()
    assert result.labels.index.equals(pd.RangeIndex(100))
    close(result.apply(study.X[:3]), expected.apply(frame[:3]))
    with pytest.raises(ValueError, match="fitted on 100 variables"):
        expected.apply(study.X[:, :50])


def test_a_result_applies_as_its_model_does(study, quiet):
    X = np.nan_to_num(study.X)
    result = wo.fastddc(X)
    close(result.apply(X[:3]).residuals, result.model.apply(X[:3]).residuals)


def test_impute_refuses_an_option_that_does_not_exist(study):
    with pytest.raises(TypeError, match="unexpected keyword argument 'calibrate'"):
        wo.pp.impute(study, calibrate=True)
