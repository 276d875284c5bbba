"""Which voxels, or subjects, have a say in the shape, and how much.

First they vote on a rough shape, each with one vote. Those that clearly
have another shape then count for next to nothing. So an artefact or a vein cannot take over.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...decompositions import eigh
from .prior import Prior
from .units import by_pairs, inverse_of, under

_SCREENING = np.array([(delay, 0.0) for delay in range(-6, 7, 2)])
_NULL_VOXELS = 4000
_CROWDING = 2.0  # voxels respond clearly while their p-values lie this much denser than chance
_DOUBTFUL = 0.4  # the weight of the others in the better half, where a weak response may hide
_FEWEST, _MOST, _MOST_IN_DOUBT = 5, 4000, 1000
_PLAIN = 3.0  # times the median energy: a response that is plain to see
_LOUDEST = 80  # the percentile of strength beyond which a voice gains nothing
_NOISE_MISFIT = 10.0  # an energy that a right shape may lose to the best one by chance
_USUAL_MISFIT = 0.3  # the share of energy lost to a delay of some 1.5 s


@dataclass(frozen=True)
class Voices:
    """`members` index the voxels, and `weights` multiply their energies.

    `chance` is what voxels of mere noise add to the scatter because they were chosen.
    """

    members: Array
    weights: Array
    chance: Array | float = 0.0


def voxel_energies(gram: Array, cross: Array, shapes: Array) -> Array:
    """What each shape (splines × shapes) explains in each voxel, from XᵀX and XᵀY."""
    size = len(shapes)
    inverses = inverse_of(under(by_pairs(gram, size), shapes)).astype(cross.dtype)
    by_condition = cross.reshape(len(gram) // size, size, -1)
    products = (shapes.T.astype(cross.dtype) @ by_condition).swapaxes(0, 1)
    return np.einsum("mkv,mkv->vm", inverses @ products, products).astype(float)


def _votes(energies: Array) -> Array:
    """No row counts for more than the median one, and its vote against a member levels off."""
    best = np.maximum(energies.max(axis=1, keepdims=True), 1e-100)
    say = np.minimum(np.median(best) / best, 1)
    tolerated = _NOISE_MISFIT + _USUAL_MISFIT * say * best
    return -np.sum(tolerated * np.log1p(say * (best - energies) / tolerated), axis=0) / 2


def _consensus(energies: Array, prior: Prior) -> int:
    """The prior's member that suits most rows. Half a vote goes to any that shows a row clearly."""
    plain = _PLAIN * np.median(energies.max(axis=1))
    votes = (_votes(energies) + _votes(np.minimum(energies, plain))) / 2
    return int(np.argmax(votes + prior.log_density))


@dataclass(frozen=True)
class _Verdict:
    """The member that was `agreed` on, and the energy beyond which a voice gains nothing."""

    agreed: int
    loudest: float = np.inf

    @classmethod
    def of(cls, energies: Array, prior: Prior, clear: int) -> "_Verdict":
        """`energies` is voices × members. Its first rows are the `clear` ones."""
        verdict = cls(_consensus(energies, prior))
        agreement = verdict.weigh(energies)
        agreeing = np.flatnonzero(agreement >= min(agreement.max(), 0.5))
        leading = agreeing[: max(np.sum(agreeing < clear), _FEWEST)]
        return cls(verdict.agreed, np.percentile(energies[leading].max(axis=1), _LOUDEST))

    def weigh(self, energies: Array) -> Array:
        best = np.maximum(energies.max(axis=1), 1e-100)
        outlying = (best - energies[:, self.agreed]) / (_NOISE_MISFIT + _USUAL_MISFIT * best)
        return np.minimum(self.loudest / best, 1) / (1 + outlying**4)


def weigh(energies: Array, prior: Prior) -> Array:
    """A weight for each row of `energies` (subjects × members)."""
    return _Verdict.of(energies, prior, len(energies)).weigh(energies)


def _null_products(gram: Array) -> Array:
    """XᵀY for voxels of white noise, through a root of XᵀX that is the same on every machine."""
    values, vectors = eigh(gram)
    root = (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T).astype(np.float32)
    return root @ np.random.default_rng(0).standard_normal((len(gram), _NULL_VOXELS), np.float32)


def responding(gram: Array, cross: Array, prior: Prior) -> Voices:
    """The voxels that respond at some delay, for data of about unit noise variance.

    They are counted by their p-values, so a few very strong ones cannot crowd out the rest.
    """
    shapes, noise, count = prior.moved(_SCREENING), _null_products(gram), cross.shape[1]
    chance, energies = (voxel_energies(gram, each, shapes).max(axis=1) for each in (noise, cross))
    level = np.percentile(energies, 25) / max(np.percentile(chance, 25), 1e-100)
    level, order = np.clip(level, 1e-12, 1.5), np.argsort(-energies)
    p = 1 - np.searchsorted(np.sort(chance), energies[order] / level) / len(chance)
    excess = np.arange(1, count + 1) - _CROWDING * count * p
    clear = int(np.clip(excess.argmax() + 1, min(_FEWEST, count), _MOST))
    members = order[: min(max(min(count // 2, _MOST_IN_DOUBT), 2 * clear), _MOST)]
    voters = voxel_energies(gram, cross[:, members], prior.members)
    verdict, least_clear = _Verdict.of(voters, prior, clear), energies[order[clear - 1]]
    weights = verdict.weigh(voters) * np.where(energies[members] >= least_clear, 1, _DOUBTFUL)

    taken = level * chance >= energies[members[-1]]
    lucky = noise[:, taken] * np.float32(np.sqrt(level))
    idle = verdict.weigh(voxel_energies(gram, lucky, prior.members))
    idle *= np.where(level * chance[taken] >= least_clear, 1, _DOUBTFUL)
    idle *= min(2 * np.sum(p > 0.5), count) / _NULL_VOXELS  # Storey's count of null voxels
    return Voices(members, weights, (lucky * idle) @ lucky.T - idle.sum() * level * gram)
