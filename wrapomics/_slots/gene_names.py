"""Find the genes' names, where a file gives them beside the identifiers."""

from __future__ import annotations

import re

import numpy as np
from anndata import AnnData

from .reading import column

# Headers in the order of preference, in lower case and without anything but letters.
_NAME_HEADERS = (
    *("genesymbol", "genesymbols", "symbol", "hgncsymbol", "mgisymbol", "prgenesymbol"),
    *("genename", "genenames", "externalgenename", "featurename", "genes", "pggenes", "gene"),
    *("metabolitename", "metaboliteidentification", "compoundname", "assay", "name", "description"),
)
_LONGEST_NAME = 25  # a column whose typical entry is longer holds descriptions
_NO_NAME = {"", "na", "nan", "none", "-", "---", "unknown"}


def gene_names(adata: AnnData) -> np.ndarray | None:
    """Return each variable's name, or its identifier if it has none. Returns None if ``var`` has no column of names."""
    headers = {re.sub(r"[^a-z]", "", str(header).lower()): header for header in reversed(adata.var.columns)}
    identifiers = adata.var_names.to_numpy(object)
    for header in (headers[each] for each in _NAME_HEADERS if each in headers):
        texts = [value.strip() if isinstance(value, str) else "" for value in column(adata, "var", header)]
        is_named = np.array([text.lower() not in _NO_NAME for text in texts])
        names = np.where(is_named, np.array(texts, object), identifiers)
        if (names != identifiers).any() and np.median([len(name) for name in names[is_named]]) <= _LONGEST_NAME:
            return names
    return None
