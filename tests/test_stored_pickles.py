"""What a release pickled loads in every later one. The archives in `stored` are never rewritten."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
ARCHIVES = sorted((Path(__file__).parent / "stored").glob("pickles-format-*.zip"))


def reversed_frame(new):
    return pd.DataFrame(new).add_prefix("g").iloc[:, ::-1]


# Each archive holds NAME.pkl, and in expected.npz three new rows and what this call gave when it was made.
USES = {
    "fastddc_model": lambda model, new: model.apply(new).residuals,
    "calibrated_model": lambda model, new: model.apply(new).pvalues,
    "classic_model": lambda model, new: model.apply(new).residuals,
    "named_model": lambda model, new: model.apply(reversed_frame(new)).residuals,
    "DDCResult": lambda result, new: result.model.apply(new).imputed,
    "PCAResult": lambda result, new: result.residuals(new),
    "CCAResult": lambda result, new: result.correlations,
    "CorrResult": lambda result, new: result.pvalue,
    "DcorResult": lambda result, new: result.statistic,
    "Neighbors": lambda result, new: result.indices,
    "MaxBias": lambda result, new: result.up,
    "WrapTransformer": lambda estimator, new: estimator.transform(new),
    "WrappedPCA": lambda estimator, new: estimator.transform(new),
    "WrappedCovariance": lambda estimator, new: estimator.mahalanobis(new),
    "WrappedGraphicalLasso": lambda estimator, new: estimator.mahalanobis(new),
    "DDCImputer": lambda estimator, new: estimator.transform(new),
    "calibrated_DDCImputer": lambda estimator, new: estimator.transform(new),
    "location_DDCImputer": lambda estimator, new: estimator.transform(new),
}


def load(archive, name):
    with zipfile.ZipFile(archive) as files, np.load(files.open("expected.npz")) as expected:
        return pickle.loads(files.read(f"{name}.pkl")), expected["new"], expected[name]


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
def test_a_stored_pickle_gives_what_it_gave(archive, name):
    loaded, new, expected = load(archive, name)
    close(USES[name](loaded, new), expected, 1e-6)
    assert repr(loaded).startswith(type(loaded).__name__)


COHORT_USES = {
    "OutlierResult": lambda result, new: result.model.apply(new).residuals,
    "CohortImputer": lambda imputer, new: imputer.transform(new),
    "low_CohortImputer": lambda imputer, new: imputer.transform(new),
}


@pytest.mark.parametrize("name", COHORT_USES)
def test_a_stored_cohort_pickle_gives_what_it_gave(name):
    loaded, new, expected = load(ARCHIVES[0].with_name("cohort-pickles-format-2.zip"), name)
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(COHORT_USES[name](unpickler.load(), new), expected, 1e-3)
    assert [path for path in unpickler.names if path.startswith(("wrapomics._", "wrapomics.core"))] == []


def test_stored_modules_project_as_they_did():
    loaded, new, expected = load(ARCHIVES[0].with_name("modules-pickles-format-2.zip"), "modules")
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(unpickler.load().apply(pd.DataFrame(new)), expected, 1e-6)
    assert [path for path in unpickler.names if path.startswith("wrapomics")] == ["wrapomics.Modules"]


def test_stored_results_on_cells_are_whole():
    archive = ARCHIVES[0].with_name("cells-pickles-format-2.zip")
    loaded, new, expected = load(archive, "modules")
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(unpickler.load().apply(new[:, :-1], depth=new[:, -1]), expected, 1e-5)
    assert [path for path in unpickler.names if path.startswith("wrapomics")] == ["wrapomics.Modules"]
    assert loaded.traits(pd.Series(np.arange(300) % 2))["n"].tolist() == [6]
    loaded, _, expected = load(archive, "neighbors")
    close(loaded.pvalues, expected)
    assert load(ARCHIVES[0], "Neighbors")[0].pvalues is None


CELLWISE_USES = {
    "PowerResult": lambda result, new: result.apply(new),
    "CellMCDResult": lambda result, new: result.apply(new).residuals,
    "MacroPCAResult": lambda result, new: result.apply(new).cell_residuals,
    **dict.fromkeys(("RobustPowerTransformer", "CellMCD", "MacroPCA"), lambda estimator, new: estimator.transform(new)),
}


@pytest.mark.parametrize("name", CELLWISE_USES)
def test_a_stored_cellwise_pickle_gives_what_it_gave(name):
    loaded, new, expected = load(ARCHIVES[0].with_name("cellwise-pickles-format-2.zip"), name)
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(CELLWISE_USES[name](unpickler.load(), new), expected, 1e-6)
    assert [
        path for path in unpickler.names if path.startswith("wrapomics") and ("._" in path or ".core" in path)
    ] == []


@pytest.mark.parametrize("name", ["measures", "counts", "CellMCDResult", "MacroPCAResult"])
def test_a_stored_rescaling_imputes_as_it_did(name):
    loaded, new, expected = load(ARCHIVES[0].with_name("rescaled-pickles-format-3.zip"), name)
    close(loaded.apply(new).imputed, expected, 1e-6)


@pytest.mark.parametrize("name", ["measures", "counts"])
def test_a_rescaling_in_a_stored_anndata_imputes_as_it_did(name):
    _, new, expected = load(ARCHIVES[0].with_name("rescaled-pickles-format-3.zip"), name)
    patients = anndata.AnnData(new)
    wo.pp.impute(patients, reference=anndata.read_h5ad(ARCHIVES[0].with_name(f"rescaled-{name}-format-2.h5ad")))
    close(patients.layers["imputed"], expected, 1e-6)


class NameRecorder(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names = []

    def find_class(self, module, name):
        self.names.append(f"{module}.{name}")
        return super().find_class(module, name)


@pytest.mark.parametrize("name", USES)
def test_a_new_pickle_holds_only_public_names(name):
    loaded, new, expected = load(ARCHIVES[0], name)
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(USES[name](unpickler.load(), new), expected, 1e-6)
    ours = [path for path in unpickler.names if path.startswith("wrapomics")]
    assert ours
    assert [path for path in ours if "._" in path or ".core" in path] == []
    assert [key for key in loaded.__getstate__() or () if key.startswith("_")] == []


@pytest.mark.slow
def test_format_1_loads_before_wrapomics_is_imported():
    code = "import pickle, sys, zipfile; print(pickle.loads(zipfile.ZipFile(sys.argv[1]).read('fastddc_model.pkl')))"
    done = subprocess.run([sys.executable, "-c", code, ARCHIVES[0]], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "DDCModel(12 variables, 11 analysed)"


def test_a_newer_format_is_refused():
    model = load(ARCHIVES[0], "fastddc_model")[0]
    with pytest.raises(ValueError, match="Upgrade"):
        model.__setstate__(model.__getstate__() | {"format": 99})


def test_a_stored_batch_corrector_and_the_stability_of_modules_are_whole():
    with zipfile.ZipFile(ARCHIVES[0].with_name("reference-pickles-format-2.zip")) as archive:
        corrector, new, expected = pickle.loads(archive.read("BatchCorrector.pkl"))
        modules, stability = pickle.loads(archive.read("Modules.pkl"))
    close(corrector.transform(pd.DataFrame(new)), expected, 1e-5)
    assert modules.stability["stability"].tolist() == stability
    unpickler = NameRecorder(pickle.dumps(corrector))
    unpickler.load()
    assert [name for name in unpickler.names if name.startswith("wrapomics") and "._" in name] == []


@pytest.mark.parametrize("name", ["DDCModel", "WrapTransformer", "Modules", "PCAResult", "WrappedPCA"])
def test_a_stored_model_of_counts_gives_what_it_gave(name):
    with zipfile.ZipFile(ARCHIVES[0].with_name("counts-pickles-format-3.zip")) as archive:
        unpickler = NameRecorder(archive.read(f"{name}.pkl"))
    model, new, expected = unpickler.load()
    found = model.transform(new) if hasattr(model, "fit") else model.apply(new)
    close(found.residuals if name == "DDCModel" else found, expected, 1e-4)
    assert [path for path in unpickler.names if path.startswith(("wrapomics._", "wrapomics.core"))] == []


def test_pickled_modules_take_their_covariates_out_as_they_did():
    loaded, new, expected = load(ARCHIVES[0].with_name("given-pickles-format-3.zip"), "modules")
    unpickler = NameRecorder(pickle.dumps(loaded))
    close(unpickler.load().apply(new[:, :-1], covariates={"batch": list("abc"), "age": new[:, -1]}), expected, 1e-6)
    assert [path for path in unpickler.names if path.startswith("wrapomics")] == ["wrapomics.Modules"]


def test_a_stored_model_that_distrusts_outlying_neighbours_gives_what_it_gave():
    model, new, expected = load(ARCHIVES[0].with_name("neighbor-cutoff-pickles-format-3.zip"), "DDCModel")
    close(model.apply(new).residuals, expected, 1e-3)
    assert (expected[0, :4] > 4).all()


def test_a_stored_cohort_with_mixed_noise_levels_gives_what_it_gave():
    model, new, expected = load(ARCHIVES[0].with_name("mixed-noise-pickles-format-3.zip"), "OutlierModel")
    close(model.apply(new).residuals, expected, 1e-3)
