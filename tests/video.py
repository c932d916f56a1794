"""A video with known moving figures."""

import numpy as np


def moving_figures(frames=80, height=40, width=60, seed=0):
    """Frames x pixels as uint8, under drifting light, and where the figures are. They pause to talk."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width] / np.array([height, width])[:, None, None]
    t = np.linspace(0, 1, frames)[:, None, None]
    scene = 110 + 30 * np.sin(9 * x) * np.cos(7 * y) + rng.normal(0, 8, (height, width))
    video = scene * (1 + 0.05 * np.sin(7 * t)) + 8 * (t - 0.5) * (x - 0.5) + rng.normal(0, 1.5, (frames, height, width))
    walked, truth = np.interp(t, [0, 0.4, 0.6, 1], [0, 0.42, 0.42, 1]), np.zeros(video.shape, bool)
    for position, shade in ((walked, 20), (1 - walked, 235)):
        figure = ((x - position) / 0.05) ** 2 + ((y - 0.55) / 0.25) ** 2 < 1
        video[figure], truth = shade, truth | figure
    return video.clip(0, 255).round().astype(np.uint8).reshape(frames, -1), truth.reshape(frames, -1)
