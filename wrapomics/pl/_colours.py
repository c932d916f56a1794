"""The cellmap's colours, and their averages over blocks of cells."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from .._matrix import Matrix
from ._source import FitView

FINE = (255, 240, 130)
MISSING = (255, 255, 255)
SET_ASIDE = (205, 205, 205)
HIGHER = (250, 125, 80)
MUCH_HIGHER = (165, 0, 25)
LOWER = (115, 165, 235)
MUCH_LOWER = (15, 40, 140)
DEEPEST = 4  # colours stop deepening at this many times the cutoff


def as_hex(rgb: tuple[int, int, int]) -> str:
    """Return a colour in the form ``#rrggbb``."""
    return "#" + bytes(rgb).hex()


def cell_colours(residuals: np.ndarray, flags: np.ndarray, analysed: np.ndarray, cutoff: float) -> np.ndarray:
    """Return each cell's red, green and blue, from 0 to 255, along a new last axis."""
    rgb = np.empty((*residuals.shape, 3), np.float32)
    rgb[:] = FINE
    for sign, pale, deep in ((1, HIGHER, MUCH_HIGHER), (-1, LOWER, MUCH_LOWER)):
        depth = np.log(np.clip(abs(residuals[flags == sign]) / cutoff, 1, DEEPEST)) / np.log(DEEPEST)
        rgb[flags == sign] = pale + depth[:, None] * np.subtract(deep, pale)
    rgb[np.isnan(residuals)] = MISSING
    rgb[:, ~analysed] = SET_ASIDE
    return rgb


def block_average_matrix(order: np.ndarray, blocks: int) -> sparse.csc_array:
    """Return the sparse matrix that averages items, laid out in this ``order``, in so many blocks."""
    block = np.arange(len(order)) * blocks // len(order)
    return sparse.csc_array((1 / np.bincount(block)[block], (block, order)), shape=(blocks, len(order)))


def _part_image(
    residuals: Matrix,
    span: slice,
    flags: Matrix,
    *,
    down: sparse.csc_array,
    across: sparse.csc_array,
    analysed: np.ndarray,
    cutoff: float,
) -> np.ndarray:
    rgb = cell_colours(residuals.dense(), flags.dense(), analysed, cutoff)
    return np.stack([down[:, span] @ rgb[..., channel] @ across.T for channel in range(3)], axis=-1)


def image_of(view: FitView, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the cellmap as an image of this ``shape``, with values from 0 to 1. Only the shown variables are read."""
    ascending, order = np.unique(columns, return_inverse=True)
    down = block_average_matrix(rows, shape[0])
    across = block_average_matrix(order, shape[1])
    draw = partial(_part_image, down=down, across=across, analysed=view.analysed[ascending], cutoff=view.cutoff)
    total = view.residuals.columns(ascending).sum_rows(draw, "Drawing", beside=[view.flags.columns(ascending)])
    return np.clip(total / 255, 0, 1)
