"""A user's program, which CI checks with ``mypy --strict``. It is never run."""

from typing import Any, assert_type

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

import wrapomics as wo


def with_frames(genes: pd.DataFrame, age: pd.Series) -> None:
    assert_type(wo.wrap(genes, scale="mad"), pd.DataFrame)
    assert_type(wo.loc_scale(genes), tuple[pd.Series, pd.Series])
    assert_type(wo.cov(genes), pd.DataFrame)
    assert_type(wo.precision(genes, alpha=0.1), pd.DataFrame)
    assert_type(wo.dcor(genes, age), float)
    assert_type(wo.neighbors(genes, k=5).correlations, pd.DataFrame)
    assert_type(wo.pca(genes).residuals(genes), pd.DataFrame)
    assert_type(wo.cca(genes, genes).x_scores, pd.DataFrame)
    result = wo.fastddc(genes, calibrated=True)
    assert_type(result.imputed, pd.DataFrame)
    assert_type(result.model.apply(genes).row_flags, pd.Series)
    assert_type(wo.pl.cellmap(result), Axes | None)


def with_results_that_depend_on_a_flag(genes: pd.DataFrame, age: pd.Series) -> tuple[pd.DataFrame, pd.Series, float]:
    """They need no narrowing."""
    _, pvalues = wo.corr(genes, age, pvalues=True)
    _, cutoff = wo.mahalanobis(genes, return_cutoff=True)
    return wo.corr(genes, transform=wo.transforms.Huber(2.0)), pvalues, cutoff


def with_series(age: "pd.Series[float]") -> None:
    assert_type(wo.wrap(age), "pd.Series[float]")


def with_arrays(X: NDArray[np.float64]) -> None:
    assert_type(wo.wrap(X), NDArray[np.floating])
    assert_type(wo.wrap([1.0, 2.0, 3.0]), NDArray[np.floating])
    assert_type(wo.fastddc(X).residuals, NDArray[Any])
    assert_type(wo.outliers(X, covariates={"sex": ["f", "m"]}).model.apply(X, fdr=0.1).qvalues, NDArray[Any])
    assert_type(wo.theory.xi(0.5), float)


def with_the_accessor(genes: wo.accessor.FrameAccessor, age: pd.Series) -> None:
    assert_type(genes(scale="mad"), pd.DataFrame)
    assert_type(genes.fastddc(k=5).row_flags, pd.Series)
    assert_type(genes.dcor(age, transform="wrap"), float)
    genes(keep_mising=True)  # type: ignore[call-arg]
    genes.pca(n_comp=2)  # type: ignore[call-arg]
    genes.corr("spearman", pvalue=True)  # type: ignore[call-arg]


def with_mistakes(genes: pd.DataFrame) -> None:
    """Strict mode reports an ignore that is not needed, so each of these lines must be an error."""
    wo.wrap(genes, scale="sd")  # type: ignore[arg-type]
    wo.fastddc(genes, calibrate=True)  # type: ignore[call-arg]
    wo.neighbors(genes, k="5")  # type: ignore[arg-type]
    wo.corr(genes, pvalue=True)  # type: ignore[call-arg]
