"""Example data: two sets that ship with wrapomics, seven that download once, and a simulator."""

from ._cells import blood_cells, blood_donors
from ._local import bladder, simulate, stars
from ._remote import dog_walker, glass, prostate
from ._studies import cell_lines, protein_groups

__all__ = [
    "bladder",
    "blood_cells",
    "blood_donors",
    "cell_lines",
    "dog_walker",
    "glass",
    "prostate",
    "protein_groups",
    "simulate",
    "stars",
]
