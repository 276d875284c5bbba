"""Put the shapes' coefficients on one scale, so that their covariance can be shrunk."""

import numpy as np

from ...arrays import Array, inverse_root, spread_evenly

_POOLED_LOCATIONS = 5000  # far more than a covariance of a few shapes needs
_ROUNDS = 10  # of Tyler's iteration; the flips are valid wherever it stops


def sphering(values: Array) -> Array:
    """The matrix that makes the typical location's second moments spherical.

    `values` is subjects × dimensions × locations. Each location counts alike, whatever its scale
    (Tyler 1987, Ann Stat 15:234). No subject's sign matters.
    """
    sample = values[:, :, spread_evenly(values.shape[2], _POOLED_LOCATIONS)].astype(float)
    moments = np.einsum("nav,nbv->vab", sample, sample)
    root = inverse_root(moments.mean(axis=0), 1e-14)
    for _ in range(_ROUNDS):
        sizes = np.einsum("vab,ab->v", moments, root @ root.T)
        root = inverse_root(np.tensordot(1 / np.maximum(sizes, 1e-30), moments, 1), 1e-14)
    return (root.T if root.size else np.eye(len(root))).astype(np.float32)
