"""Factor analysis: a correlation matrix as a few common factors and a remainder for each."""

import numpy as np

from cosim.arrays import Floats

MOST_FACTORS = 12

_ROUNDS = 30
_LEAST_REMAINDER = 0.005


def common_factors(scores: Floats, most: int) -> Floats:
    """Variables by factors, for observations by variables of unit variance.

    It is the maximum-likelihood iteration, with one step of subspace iteration in place of each
    eigenvalue problem, so no matrix of variables by variables is formed.
    """
    count, size = scores.shape
    basis = np.random.default_rng(0).standard_normal((size, max(min(most, MOST_FACTORS), 0)))
    loadings, remainders = 0 * basis, np.ones((size, 1))
    for _ in range(_ROUNDS if basis.size else 0):
        roots = np.sqrt(remainders)
        product = scores.T @ (scores @ (basis / roots)) / (roots * count)
        basis, strengths, _ = np.linalg.svd(product, full_matrices=False)
        loadings = roots * basis * np.sqrt(np.maximum(strengths - 1, 0))
        shared = np.sum(loadings**2, axis=1, keepdims=True)
        loadings *= np.sqrt(np.minimum(1, (1 - _LEAST_REMAINDER) / np.maximum(shared, 1e-300)))
        remainders = np.maximum(1 - shared, _LEAST_REMAINDER)
    return loadings
