"""Ways to control the family-wise error. Each scores the locations of a statistic's maps.

A *flip* gives each subject a sign, for the permutation test of `sign_flips.py`. Maps are
flips × locations. A statistic with a sign is tested on both sides.

A location's corrected p is the share of the flips whose *rival* reaches its observed score. The
rival is usually the flip's highest score anywhere. See "Group tests" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import ExitCode, InputError
from .neighbours import Neighbourhood

# TFCE's powers of the height, H, and of the extent, E (Smith and Nichols 2009, NeuroImage 44:83).
_TFCE_HEIGHT_POWER = 2.0
_TFCE_EXTENT_POWER_IN_VOLUMES = 0.5
_TFCE_EXTENT_POWER_ON_MESHES = 1.0  # the convention for surfaces


class Maximum:
    """A location's score is its statistic (Nichols and Holmes 2002, Hum Brain Mapp 15:1)."""

    def scores(self, maps: Array) -> Array:
        """Each location's score in each flip: flips × locations."""
        return np.abs(maps)

    def rivals(self, maps: Array, order: Array) -> Array:
        """Each flip's rivals to the observed scores. `order` lists the locations, weakest first.

        The result is flips × locations in that order, or flips × 1 if all have the same rival.
        """
        return self.scores(maps).max(axis=1, keepdims=True)


class StepDown(Maximum):
    """A location's rival is the maximum over it and all weaker ones.

    Westfall and Young (1993), algorithm 4.1.
    """

    def rivals(self, maps: Array, order: Array) -> Array:
        weakest_first = self.scores(maps)[:, order]
        return np.maximum.accumulate(weakest_first, axis=1)


@dataclass(frozen=True)
class ClusterMass(Maximum):
    """A location's score is its cluster's summed excess over a `threshold`, as in nilearn.

    Bullmore et al. (1999, IEEE Trans Med Imaging 18:32).
    """

    neighbours: Neighbourhood
    threshold: float

    def _masses(self, maps: Array) -> tuple[Array, Array]:
        """The flat indices of what passes the threshold, and the masses of their clusters."""
        members = np.flatnonzero(np.abs(maps) > self.threshold)
        values = maps.ravel()[members]
        clusters = self.neighbours.components(members, sides=values > 0)
        excess = np.abs(values) - self.threshold
        cluster_masses = np.bincount(clusters, weights=excess)
        return members, cluster_masses[clusters]

    def scores(self, maps: Array) -> Array:
        members, masses = self._masses(maps)
        scores = np.zeros(maps.shape, np.float32)
        scores.flat[members] = masses
        return scores

    def rivals(self, maps: Array, order: Array) -> Array:
        members, masses = self._masses(maps)
        n_flips, n_locations = maps.shape
        flip_of_member = members // n_locations
        heaviest = np.zeros(n_flips, np.float32)
        np.maximum.at(heaviest, flip_of_member, masses)
        return heaviest[:, None]


@dataclass(frozen=True)
class Tfce(Maximum):
    """Threshold-free cluster enhancement: ∫ extent(h)^E·h² dh, up to the location's own height.

    Smith and Nichols (2009). The package `tfce` computes it exactly.
    """

    neighbours: Neighbourhood
    extent_power: float

    def scores(self, maps: Array) -> Array:
        from tfce import tfce

        adjacency = self.neighbours.adjacency
        enhanced = tfce(maps.T, adjacency=adjacency, E=self.extent_power, H=_TFCE_HEIGHT_POWER)
        return np.abs(enhanced.T)


def require_tfce() -> None:
    """Refuse TFCE if its optional package is not installed."""
    try:
        import tfce  # noqa: F401
    except ImportError:
        message = (
            "--correction tfce needs the package tfce. Install it, or use --correction cluster."
        )
        raise InputError(message, ExitCode.USAGE) from None


def correction_named(name: str, neighbours: Neighbourhood | None, threshold: float) -> Maximum:
    """The correction that `--correction` names. Without `neighbours`, it is the maximum.

    `threshold` forms the clusters, and is in the statistic's units. TFCE's E is ½ in a volume, and
    1 along a mesh.
    """
    if name == "max" or neighbours is None:
        return Maximum()
    if name == "cluster":
        return ClusterMass(neighbours, threshold)
    if neighbours.is_a_volume:
        return Tfce(neighbours, _TFCE_EXTENT_POWER_IN_VOLUMES)
    return Tfce(neighbours, _TFCE_EXTENT_POWER_ON_MESHES)
