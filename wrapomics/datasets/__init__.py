"""Example data: two sets that ship with wrapomics, eight that download once, and a simulator."""

from ._local import bladder, simulate, stars
from ._remote import blood_cells, blood_donors, cell_lines, dog_walker, glass, nutrimouse, prostate, protein_groups

__all__ = [
    "bladder",
    "blood_cells",
    "blood_donors",
    "cell_lines",
    "dog_walker",
    "glass",
    "nutrimouse",
    "prostate",
    "protein_groups",
    "simulate",
    "stars",
]
