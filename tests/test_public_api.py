"""Every public function is typed and documented."""

import inspect
import typing

import pytest

import wrapomics as wo
from wrapomics import _keywords

# For each class of keywords: the function that it describes, and the keywords that its overloads spell out.
KEYWORDS = {
    "TransformKeywords": (wo.theory.xi, ()),
    "RunKeywords": (wo.DDCModel.apply, ()),
    "StandardizeKeywords": (wo.cov, ()),
    "WrapKeywords": (wo.wrap, ()),
    "CorrKeywords": (wo.corr, ("pvalues",)),
    "PrecisionKeywords": (wo.precision, ()),
    "MahalanobisKeywords": (wo.mahalanobis, ("return_cutoff",)),
    "DcorKeywords": (wo.dcor, ()),
    "DcorTestKeywords": (wo.dcor_test, ()),
    "CCAKeywords": (wo.cca, ()),
    "PCAKeywords": (wo.pca, ()),
    "MaskKeywords": (wo.PCAResult.mask, ()),
    "NeighborsKeywords": (wo.neighbors, ()),
    "DDCKeywords": (wo.ddc, ()),
    "FastDDCKeywords": (wo.fastddc, ()),
    "ImputeKeywords": (wo.tl.fastddc, ("layer", "key_added", "n_jobs", "progress", "copy")),
}


@pytest.mark.parametrize("name", [name for name in vars(_keywords) if name.endswith("Keywords") and name[0] != "_"])
def test_typed_keywords_match_the_signature(name):
    function, spelled_out = KEYWORDS[name]
    hints = typing.get_type_hints(function)
    parameters = inspect.signature(function).parameters.values()
    expected = {p.name: hints[p.name] for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in spelled_out}
    assert typing.get_type_hints(getattr(_keywords, name)) == expected
