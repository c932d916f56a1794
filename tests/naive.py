"""The method, one column at a time in plain NumPy, to test the kernels against."""

import numpy as np
from scipy.special import erf
from scipy.stats import chi2

MAD = 1.482602218505602
A, B, K = 0.7532528, 0.8430849, 4.1517212  # as printed in the paper
RAW = dict(zip(range(3, 10), [4.252, 1.970, 2.217, 1.648, 1.767, 1.482, 1.555], strict=True))
FINAL = [1.475, 1.223, 1.253, 1.180, 1.181, 1.140, 1.143, 1.105, 1.114, 1.098, 1.103, 1.094, 1.093]


def psi(z):
    tail = np.sqrt(A * (K - 1)) * np.tanh(B / 2 * np.sqrt((K - 1) / A) * np.maximum(4 - abs(z), 0))
    return np.where(abs(z) <= 1.5, z, tail * np.sign(z))


def m_step(x, start, scale, psi=psi):
    z = (x - start) / scale
    return np.average(x, weights=np.divide(psi(z), z, out=np.ones(len(z)), where=z != 0))


def scale_about_zero(r):
    r = r[~np.isnan(r)]
    start = MAD * np.median(abs(r))
    return start and start * np.sqrt(np.minimum((r / start) ** 2, 2.8433526444973292).mean() / 0.8444712050826245)


def loc_scale(x, method="mcd"):
    x = np.sort(x[np.isfinite(x)])
    n, h, median = len(x), (len(x) + 1) // 2, np.median(x)
    if method == "mad":
        scale = MAD * np.median(abs(x - median))
        return m_step(x, median, scale), scale
    if method == "biweight":
        u = (x - median) / (3 * np.median(abs(x - median)))
        loc = np.average(x, weights=np.maximum(1 - u**2, 0) ** 2)
        return loc, scale_about_zero(x - loc)
    runs = np.lib.stride_tricks.sliding_window_view(x, h)
    variances = runs.var(axis=1)
    centre = runs[variances <= variances.min() * (1 + 1e-9)].mean()
    raw = RAW.get(n) or n / (n - (3.4 if n % 2 else 3))
    v = raw**2 * np.sort((x - centre) ** 2)[h - 1] / chi2.ppf(h / n, 1)
    kept = x[(x - centre) ** 2 <= v * chi2.ppf(0.975, 1)]
    scale = (FINAL[n - 3] if n < 16 else n / (n - 1.4)) * 1.0835 * kept.std(ddof=1)
    return m_step(x, kept.mean(), scale), scale


def z_scores(X):
    loc, scale = np.transpose([loc_scale(x) for x in X.T])
    return (X - loc) / scale


def slope(y, x, t):
    with np.errstate(all="ignore"):
        ratios = (y / x)[np.isfinite(y / x)]
    if len(ratios) <= 3:
        return 0.0
    e = y - np.clip(np.median(ratios), -2, 2) * x
    kept = abs(e) <= t * scale_about_zero(e)
    return x[kept] @ y[kept] / (x[kept] @ x[kept])


def fastddc(X, k=100, min_corr=0.5, quantile=0.99):
    """Residuals and row scores."""
    import pandas as pd

    t, Z = np.sqrt(chi2.ppf(quantile, 1)), z_scores(X)
    U, R = np.where(abs(Z) <= t, Z, np.nan), Z.copy()
    r = pd.DataFrame(psi(Z)).corr(min_periods=4).fillna(0).to_numpy() - np.eye(X.shape[1])
    for j in range(X.shape[1]):
        near = [h for h in np.argsort(-abs(r[j]))[:k] if abs(r[j, h]) >= min_corr]
        if near:
            terms = np.ma.masked_invalid([U[:, j]] + [slope(U[:, j], U[:, h], t) * U[:, h] for h in near])
            p = np.ma.average(terms, axis=0, weights=[1, *abs(r[j, near])]).filled(np.nan)
            e = Z[:, j] - np.nan_to_num(p * slope(Z[:, j], p, t))
            R[:, j] = e / scale_about_zero(e)
    T = np.nanmean(erf(abs(R) / np.sqrt(2)), axis=1)
    return R, (T - np.median(T)) / (MAD * np.median(abs(T - np.median(T))))
