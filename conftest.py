"""Settings for the tests, and for the examples in docstrings."""

import os
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import wrapomics as wo

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples(doctest_namespace):
    doctest_namespace.update(wo=wo, np=np, pd=pd)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def quiet():
    """Elsewhere, a warning of ours that a test does not expect is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wo.WrapomicsWarning)
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data that may not be redistributed. Tests that need it skip without it."""
    folder = Path(os.environ.get("WRAPOMICS_DATA") or Path(__file__).parent.parent / "shared" / "data")
    if not (folder / "prostate.train.rda").is_file():
        pytest.skip("set WRAPOMICS_DATA to a folder with the real data")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WRAPOMICS_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def prostate(real_data):
    return wo.datasets.prostate()
