"""Example data: two sets that ship with wrapomics, three that download once, and a simulator."""

from ._bundled import bladder, stars
from ._remote import dog_walker, glass, prostate
from ._simulate import simulate

__all__ = ["bladder", "dog_walker", "glass", "prostate", "simulate", "stars"]
