# %% [markdown]
# # Separate a video's foreground by robust PCA
#
# With frames as rows and pixels as columns, the background is what a few principal components explain, and anything
# that passes is an outlier. We make a video in which the light drifts and a dark figure walks by, pauses, and returns.

# %%
import matplotlib.pyplot as plt
import numpy as np

import wrapomics as wo

rng = np.random.default_rng(0)
y, x = np.mgrid[0:1:60j, 0:1:90j]
time = np.linspace(0, 1, 120)[:, None, None]
scene = 130 + 35 * np.sin(11 * x) * np.cos(6 * y) + rng.normal(0, 6, x.shape)
position = np.interp(time, [0, 0.3, 0.37, 0.75, 1], [0, 0.45, 0.45, 1, 0.2])
truth = (((x - position) / 0.05) ** 2 + ((y - 0.6) / 0.25) ** 2 < 1).reshape(120, -1)
light = (scene * (1 + 0.06 * np.sin(9 * time)) + rng.normal(0, 1.5, (120, *x.shape))).reshape(120, -1)
video = np.where(truth, 25, light).astype(np.uint8)

# %% [markdown]
# We fit on the first 90 frames, by classical and by wrapped PCA. The mask marks the pixels that a fit cannot explain.

# %%
fits = {name: wo.pca(video[:90], n_comps=2, transform=name) for name in ("pearson", "wrap")}
figure, axes = plt.subplots(3, 3, figsize=(9, 6), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for column, frame in zip(axes.T, (15, 40, 70), strict=True):
    column[0].imshow(video[frame].reshape(x.shape), cmap="gray")
    column[0].set_title(f"frame {frame}")
    for ax, fit in zip(column[1:], fits.values(), strict=True):
        ax.imshow(fit.mask(video[frame], cutoff=6).reshape(x.shape), cmap="Greys", vmin=0, vmax=1)
for ax, name in zip(axes[:, 0], ("video", "classical", "wrapped"), strict=True):
    ax.set_ylabel(name)

# %% [markdown]
# In classical PCA the figure distorts the components, so much of it is mistaken for background.
#
# ## New frames as they arrive
#
# A fit judges one frame at a time, without the earlier ones.

# %%
for name, fit in fits.items():
    masks = np.vstack([fit.mask(frame, cutoff=6) for frame in video[90:]])
    print(f"{name}: overlap with the true figure {(masks & truth[90:]).sum() / (masks | truth[90:]).sum():.2f}")

# %% [markdown]
# ## A real video

# %%
try:
    walker = wo.datasets.dog_walker()
except OSError as error:
    print(f"Skipping the real video. {error}")
else:
    frames = walker.X.reshape(-1, *walker.uns["frame_shape"])
    moving = wo.pca(walker.X, n_comps=2).mask(walker.X, cutoff=6).reshape(frames.shape).any(axis=-1, keepdims=True)
    figure, axes = plt.subplots(2, 3, figsize=(9, 4.8), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
    for (top, bottom), frame in zip(axes.T, (12, 27, 42), strict=True):
        top.imshow(frames[frame])
        bottom.imshow(np.where(moving[frame], frames[frame], [60, 130, 200]))

# %% [markdown]
# ## Interpreting the results
#
# The mask marks what is rare at a pixel, which need not be what moves: a shadow is marked, and a figure that stands
# still for a third of the video becomes background. The camera must not move. Scores come from the frames as they are,
# so something that fills much of a frame disturbs the background that is fitted to that frame.
