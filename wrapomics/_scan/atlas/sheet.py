"""Add a sample sheet to single cells. Its rows may be the donors, or the cells themselves."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from ..._counts.pseudobulk import label_texts
from ..._store.reading import column
from ..._types import SampleSheetLike
from ...io._read import with_sheet
from ...io._sheet import Unmatched


def with_sheet_of_cells(
    cells: AnnData, samples: SampleSheetLike | None, donor_key: str, sample_column: str | None = None
) -> tuple[list[str], Unmatched]:
    """Add a sheet of the donors in ``obs[donor_key]``, or else of the cells. Returns warnings, and who is unmatched."""
    if samples is None or donor_key not in cells.obs.columns:
        return with_sheet(cells, samples, sample_column)
    codes, names = pd.factorize(column(cells, "obs", donor_key))
    donors = AnnData(obs=pd.DataFrame(index=pd.Index(label_texts(pd.Series(names)), object)))
    try:
        notes, unmatched = with_sheet(donors, samples, sample_column)
    except ValueError as of_donors:
        try:
            return with_sheet(cells, samples, sample_column)
        except ValueError:
            raise of_donors from None
    for name in donors.obs.columns.drop(donor_key, errors="ignore"):
        if name in cells.obs.columns:
            notes.append(f"The sheet's column {name!r} replaces that of the cells.")
        values = donors.obs[name]
        cells.obs[name] = (values.astype("category") if values.dtype == object else values).array.take(
            codes, allow_fill=True
        )
    return notes, unmatched
