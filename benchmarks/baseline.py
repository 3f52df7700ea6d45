"""What a capable user would write: dense Cholesky, NumPy's SVD, scikit-learn's processes, a batched solve."""

import warnings

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from common import timed

CHUNKS = (250, 500, 1000, 2000, 4000, 8000, 16000)


def basis(lat, lon, sigma, runs, observations, q):
    """The runs' and the observations' coefficients, and R. W is built the quick way, by `np.kron`."""
    chords = 360 / np.pi * np.sin(np.radians(lon[:, None] - lon) / 2)
    matrix = np.kron(np.exp(-(((lat[:, None] - lat) / 5) ** 2)), np.exp(-((chords / 5) ** 2)))
    matrix *= sigma
    matrix *= sigma[:, None]
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    centred = np.vstack([runs, observations]) - runs.mean(0)
    white = solve_triangular(factor, centred.T, lower=True, check_finite=False).T
    coefficients = white @ np.linalg.svd(white[:-1], full_matrices=False)[2][:q].T
    return coefficients[:-1], coefficients[-1], white[-1] @ white[-1] - coefficients[-1] @ coefficients[-1]


def fit(x, coefficients):
    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), nu=2.5) + WhiteKernel(1e-2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return [GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y) for y in coefficients.T]


def implausibility(models, target, points, chunk):
    identity, result = np.eye(len(models)), []
    for start in range(0, len(points), chunk):
        pairs = [model.predict(points[start : start + chunk], return_std=True) for model in models]
        mean, sd = np.array(pairs).transpose(1, 2, 0)
        miss, variance = target - mean, (1 + sd**2)[:, :, None] * identity
        result.append(np.einsum("ij,ij->i", miss, np.linalg.solve(variance, miss[..., None])[..., 0]))
    return np.concatenate(result)


def best_chunk(models, target, points):
    return min(
        CHUNKS, key=lambda chunk: timed(lambda: implausibility(models, target, points[:32000], chunk), 4)[1]
    )
