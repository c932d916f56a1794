"""Every public function is typed and documented."""

import doctest
import inspect
import re

import pytest

import wrapomics as wo


def public_objects():
    for module in (wo, wo.pp, wo.tl, wo.pl, wo.get, wo.datasets, wo.theory, wo.estimators, wo.transforms, wo.accessor):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


FUNCTIONS = {name: item for name, item in public_objects() if inspect.isfunction(item)}
ESTIMATORS = {name: item for name, item in public_objects() if name.startswith("wrapomics.estimators")}
METHODS = {
    f"{name}.{method_name}": method
    for name, item in public_objects()
    if inspect.isclass(item)
    for method_name, method in inspect.getmembers(item, inspect.isfunction)
    if method.__module__.startswith("wrapomics") and (method_name == "__call__" or method_name[0] != "_")
}


def section(item, heading):
    match = re.search(rf"^{heading}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(item), re.MULTILINE | re.DOTALL)
    return match[1] if match else ""


@pytest.mark.parametrize("name", FUNCTIONS | ESTIMATORS | METHODS)
def test_parameters_are_documented_in_order(name):
    item = (FUNCTIONS | ESTIMATORS | METHODS)[name]
    headings = re.findall(r"^\S.*", section(item, "Parameters"), re.MULTILINE)
    documented = [parameter.lstrip("*") for heading in headings for parameter in heading.split(", ")]
    assert documented == [parameter for parameter in inspect.signature(item).parameters if parameter != "self"]
    assert section(item, "Attributes" if name in ESTIMATORS else "Returns")
    assert name in METHODS or section(item, "Examples")
    assert not re.search(r"^\{.*\}$", inspect.getdoc(item), re.MULTILINE)


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_no_signature_says_any(name):
    signature = inspect.signature((FUNCTIONS | METHODS)[name])
    assert "Any" not in [signature.return_annotation, *(each.annotation for each in signature.parameters.values())]


ESTIMATOR_OF = {
    "wrap": "WrapTransformer",
    "cov": "WrappedCovariance",
    "pca": "WrappedPCA",
    "fastddc": "DDCImputer",
    "fillna": "CohortImputer",
    "macropca": "MacroPCA",
    "cellmcd": "CellMCD",
    "power_transform": "RobustPowerTransformer",
    "correct_batches": "BatchCorrector",
}
OTHER_NAMES = {"wrap": ["__call__"], "corr": ["corrwith"], "neighbors": ["coexpression"], "fastddc": ["impute"]}
SCIKIT_LEARN_NAMES = {"transformation": "transform", "n_components": "n_comps"}


@pytest.mark.parametrize(
    "method", [name for name in wo.__all__ if f"wrapomics.{name}" in FUNCTIONS] + ["correct_batches"]
)
def test_an_option_has_one_default_in_all_forms_of_a_method(method):
    names = [method, *OTHER_NAMES.get(method, [])]
    homes = (wo, wo.tl, wo.pp, wo.accessor.FrameAccessor, wo.accessor.SeriesAccessor)
    forms = [form for home in homes for name in names if inspect.isfunction(form := getattr(home, name, None))]
    forms += [getattr(wo.estimators, ESTIMATOR_OF[method])] if method in ESTIMATOR_OF else []
    defaults = {}
    for form in forms:
        for name, parameter in inspect.signature(form).parameters.items():
            if parameter.default is not parameter.empty and name != "key_added":
                option = SCIKIT_LEARN_NAMES.get(name, name)
                assert defaults.setdefault(option, parameter.default) == parameter.default, (form, name)


def test_the_accessor_shows_the_options_of_its_functions():
    frame = wo.datasets.stars()
    assert list(inspect.signature(frame.wrap.pca).parameters) == list(inspect.signature(wo.pca).parameters)[1:]
    for method in (frame.wrap.corr, frame.wrap.corrwith, frame["log.Te"].wrap.corr):
        assert set(wo.corr.__kwdefaults__) <= set(inspect.signature(method).parameters)


@pytest.mark.parametrize("method", [wo.DDCModel.apply, wo.OutlierModel.apply])
def test_the_examples_of_methods_run(method):
    """pytest skips these, as their classes give ``wrapomics`` as their module."""
    examples = doctest.DocTestFinder(recurse=False).find(method, globs={"wo": wo})
    failed, attempted = doctest.DocTestRunner().run(examples[0])
    assert attempted > 0 == failed
