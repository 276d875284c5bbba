"""Put the shapes' coefficients on one scale, so that their covariance can be shrunk.

A subject's response is a mixture of a few fixed curves, the *shapes*. Their coefficients, for each
row of a contrast in turn, are the *dimensions*. See "Whole responses" in docs/methods.md.
"""

import numpy as np

from ...arrays import Array, inverse_root, spread_evenly

_POOLED_LOCATIONS = 5000  # far more than a covariance of a few shapes needs
_ROUNDS = 10  # of Tyler's iteration; the flips are valid wherever it stops
_NO_VARIANCE = 1e-14  # of the largest eigenvalue; less is rounding
_TINY = 1e-30  # keeps a divisor above zero


def sphering(values: Array) -> Array:
    """The matrix that makes the typical location's second moments spherical.

    `values` is subjects × dimensions × locations. With Mᵥ a location's second moments, the typical
    ones are found by repeating S ← Σᵥ Mᵥ/tr(S⁻¹Mᵥ). So each location counts alike, whatever its
    scale (Tyler 1987, Ann Stat 15:234). No subject's sign matters.

    The matrix multiplies `values` from the left. It has no row for a direction without variance.
    """
    locations = spread_evenly(values.shape[2], _POOLED_LOCATIONS)
    sample = values[:, :, locations].astype(float)
    moments = np.einsum("nav,nbv->vab", sample, sample)
    root = inverse_root(moments.mean(axis=0), _NO_VARIANCE)
    for _ in range(_ROUNDS):
        sizes = np.einsum("vab,ab->v", moments, root @ root.T)
        weights = 1 / np.maximum(sizes, _TINY)
        root = inverse_root(np.tensordot(weights, moments, 1), _NO_VARIANCE)
    if not root.size:  # all values are zero
        return np.eye(len(root), dtype=np.float32)
    return root.T.astype(np.float32)
