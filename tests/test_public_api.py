"""Every public function is typed and documented."""

import doctest
import inspect
import re
import sys
import typing

import pytest

import wrapomics as wo

# For each class of keywords: the function that it describes, and the keywords that its overloads spell out.
KEYWORDS = {
    "TransformKeywords": (wo.theory.xi, ()),
    "RunKeywords": (wo.DDCModel.apply, ("depth",)),
    "StandardizeKeywords": (wo.loc_scale, ()),
    "ValueKeywords": (wo.cov, ()),
    "WrapKeywords": (wo.wrap, ()),
    "CorrKeywords": (wo.corr, ("pvalues", "min_periods")),
    "PairKeywords": (wo.corr, ("pvalues",)),
    "PrecisionKeywords": (wo.precision, ()),
    "MahalanobisKeywords": (wo.mahalanobis, ("return_cutoff",)),
    "DcorKeywords": (wo.dcor, ()),
    "DcorTestKeywords": (wo.dcor_test, ()),
    "CCAKeywords": (wo.cca, ()),
    "PCAKeywords": (wo.pca, ()),
    "PowerKeywords": (wo.power_transform, ()),
    "CellMCDKeywords": (wo.cellmcd, ()),
    "MacroPCAKeywords": (wo.macropca, ()),
    "MaskKeywords": (wo.PCAResult.mask, ()),
    "NeighborsKeywords": (wo.neighbors, ()),
    "DDCKeywords": (wo.ddc, ()),
    "FastDDCKeywords": (wo.fastddc, ()),
    "OutliersKeywords": (wo.outliers, ()),
    "FillnaKeywords": (wo.fillna, ()),
    "NewRowsKeywords": (wo.DDCModel.apply, ()),
    "ApplyKeywords": (wo.OutlierModel.apply, ()),
    "ImputeKeywords": (wo.tl.fastddc, ("layer", "key_added", "n_jobs", "progress", "copy")),
}


@pytest.mark.parametrize("name", KEYWORDS)
def test_typed_keywords_match_the_signature(name):
    function, spelled_out = KEYWORDS[name]
    hints = typing.get_type_hints(function)
    parameters = inspect.signature(function).parameters.values()
    expected = {p.name: hints[p.name] for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in spelled_out}
    modules = [module for path, module in list(sys.modules.items()) if path.startswith("wrapomics.")]
    assert typing.get_type_hints(next(vars(each)[name] for each in modules if name in vars(each))) == expected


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
    assert "Any" not in inspect.unwrap((FUNCTIONS | METHODS)[name]).__annotations__.values()


@pytest.mark.parametrize("method", [wo.DDCModel.apply, wo.OutlierModel.apply])
def test_the_examples_of_methods_run(method):
    """pytest skips these, as their classes give ``wrapomics`` as their module."""
    examples = doctest.DocTestFinder(recurse=False).find(method, globs={"wo": wo})
    failed, attempted = doctest.DocTestRunner().run(examples[0])
    assert attempted > 0 == failed
