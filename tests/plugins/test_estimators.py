import numpy as np
import pandas as pd
import pytest
from helpers import close, modules
from sklearn.linear_model import Ridge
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
