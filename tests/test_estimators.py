import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close, modules
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import wrapomics as wo
from wrapomics import estimators

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_checks_pass(name):
    estimator = getattr(estimators, name)()
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30
    estimator_checks.check_dataframe_column_names_consistency(name, estimator)


def test_estimators_agree_with_the_functions():
    X = modules(80, 12, missing=0.03)
    close(estimators.WrapTransformer(b=1.2).fit_transform(X), wo.wrap(X, b=1.2))
    close(estimators.DDCImputer().fit_transform(X), wo.fastddc(X).imputed)
    close(estimators.WrappedPCA(3).fit_transform(X), wo.pca(X, n_comps=3).scores)
    close(estimators.WrappedGraphicalLasso(0.2).fit(X).precision_, wo.precision(X, alpha=0.2))
    fit = estimators.WrappedCovariance().fit(X)
    close(fit.covariance_, wo.cov(X))
    close(fit.precision_, wo.precision(X))
    close(fit.mahalanobis(X), wo.mahalanobis(X) ** 2)


def test_a_pipeline_keeps_names_and_meets_no_gap():
    frame = pd.DataFrame(modules(120, 20, missing=0.05)).add_prefix("g").assign(sex=np.resize([0, 1, np.nan], 120))
    y = wo.datasets.simulate(120, 20, n_modules=2).layers["clean"][:, 0]
    steps = estimators.DDCImputer(), estimators.WrapTransformer(), estimators.WrappedPCA(3), Ridge()
    pipeline = make_pipeline(*steps).set_output(transform="pandas").fit(frame[:80], y[:80])
    assert pipeline.score(frame[80:], y[80:]) > 0.6
    assert pipeline[:2].transform(frame).columns.equals(frame.columns)
    assert pipeline[:3].get_feature_names_out().tolist() == ["wrappedpca0", "wrappedpca1", "wrappedpca2"]


def test_fit_transform_judges_each_row_by_a_fit_without_it():
    X = modules(20, 300, shift=3)
    close(estimators.DDCImputer(calibrated=True).fit_transform(X), wo.fastddc(X, calibrated=True).imputed)


def test_a_covariance_of_wide_data_can_be_displayed():
    fit = estimators.WrappedCovariance().fit(modules(10, 30))
    assert "WrappedCovariance" in fit._repr_mimebundle_()["text/html"]
    assert not hasattr(fit, "precision_")
    with pytest.raises(ValueError, match=r"singular.*WrappedGraphicalLasso"):
        fit.get_precision()


def test_the_score_is_a_log_likelihood_that_outliers_do_not_decide():
    X = modules(200, 10, outliers=0)
    plain = estimators.WrappedCovariance(transformation="pearson").fit(X[:150])
    expected = stats.multivariate_normal(X[:150].mean(axis=0), np.cov(X[:150].T)).logpdf(X[150:]).mean()
    assert plain.score(X[150:]) == pytest.approx(expected)
    X[::20, 0] = 1000
    search = GridSearchCV(estimators.WrappedGraphicalLasso(), {"alpha": [0.02, 5.0]}, cv=3).fit(X)
    assert search.best_params_ == {"alpha": 0.02}
    assert search.best_score_ > -15


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_share_of_variance_chooses_the_components_as_in_scikit_learn(share):
    X = modules(150, 90)
    ours, theirs = estimators.WrappedPCA(share).fit(X), PCA(share).fit(wo.wrap(X))
    close(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    assert ours.transform(X).shape == (150, theirs.n_components_)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (estimators.WrappedPCA(99), "n_components=99 is too many"),
        (estimators.WrappedPCA(0), "n_components must"),
        (estimators.WrappedPCA(1.5), "n_components must"),
        (estimators.WrapTransformer(transformation="bend"), "transformation must"),
        (estimators.WrappedCovariance(transformation="huber", c=3), "transformation='huber'"),
        (estimators.DDCImputer(transformation="spearman"), "transformation must"),
    ],
)
def test_errors_name_the_estimators_own_parameters(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(modules())


@pytest.mark.parametrize(
    ("archive", "names", "expected"),
    [
        ("pickles-format-1", "WrapTransformer WrappedPCA WrappedGraphicalLasso DDCImputer", {"kind": "none"}),
        ("cellwise-pickles-format-2", "CellMCD MacroPCA", {"kind": "none", "calibrated": False}),
    ],
)
def test_a_pickle_from_before_a_parameter_is_refitted_as_it_was_fitted(archive, names, expected):
    with zipfile.ZipFile(Path(__file__).parent / "stored" / f"{archive}.zip") as files:
        for name in names.split():
            assert clone(pickle.loads(files.read(f"{name}.pkl"))).get_params().items() >= expected.items()
