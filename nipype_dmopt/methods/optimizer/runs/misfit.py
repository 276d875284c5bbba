"""Whether shape columns that correct nothing still earn their place in a run."""

import numpy as np

from ....arrays import Array
from ....glm.estimates import RunEstimate, estimate
from ....model.design import Design
from .sample import Sample

_STRONGEST = 0.02  # the share of voxels that are asked
_FEWEST_VOXELS = 5
_PRECISION_GAIN = 1.15  # a ratio of standard errors that the noise of resting scans does not reach
_GROSS_MISFIT = 0.25  # of the response's energy


def _variances(found: RunEstimate) -> Array:
    """Voxels × coefficients."""
    return found.model.pick(np.einsum("mkk->mk", found.unscaled)) * found.variance[:, None]


def _energy(found: RunEstimate, voxels: Array, columns: slice) -> float:
    """What some columns explain in these voxels, in noise variances, beyond what noise would."""
    own = found.at(voxels)
    effect, precision = own.effect[:, columns], np.linalg.pinv(own.covariance[:, columns, columns])
    return float(np.einsum("vi,vij,vj->", effect, precision, effect) - effect.size)


def misfit_matters(sample: Sample, ordinary: Design, wider: Design) -> bool:
    """Whether the strongest voxels' response is so far off that it passes for noise.

    The `wider` design must explain much more of it, and clearly lower their standard errors. Both
    designs give the same effects, up to noise, so the choice cannot bias a group test.
    """
    if (noise_model := sample.noise_model) != "spectral":
        return _precision_gain(sample, ordinary, wider, noise_model) > _PRECISION_GAIN
    # The default model sets some misfit aside itself, so the limit is for one that does not.
    return (
        _precision_gain(sample, ordinary, wider, noise_model) > 1
        and _precision_gain(sample, ordinary, wider, "arma11") > _PRECISION_GAIN
    )


def _precision_gain(sample: Sample, ordinary: Design, wider: Design, noise_model: str) -> float:
    """The ratio of the strongest voxels' standard errors, or 0 where their misfit is slight."""
    count, added = ordinary.n_interest, len(wider.names) - len(ordinary.names)
    plain, wide = (
        estimate(sample.fit(design, noise_model), np.eye(rows, len(design.names)))
        for design, rows in ((ordinary, count), (wider, count + added))
    )
    before, after = _variances(plain), _variances(wide)[:, :count]
    strength = np.sum(plain.effect**2 / before + wide.effect[:, :count] ** 2 / after, axis=1)
    voxels = np.argsort(-strength)[: max(int(_STRONGEST * len(strength)), _FEWEST_VOXELS)]
    explained, misfit = (_energy(wide, voxels, part) for part in (slice(count), slice(count, None)))
    is_gross = misfit > _GROSS_MISFIT * (explained + misfit)
    return is_gross * float(np.median((before / after)[voxels])) ** 0.5
