"""What an early or late response does to a task design's estimates."""

from collections.abc import Sequence

import numpy as np

from ....arrays import Array, decompose
from ....glm.weighting import Weighting
from ....model.design import DesignMatrix, RunShape
from ....model.events import Condition
from ....model.families import delayed
from .outcome import DelayCurves, Robustness

DELAYS = tuple(np.linspace(-4, 4, 17).tolist())  # seconds; only the report's curves use them


def robustness(
    designs: tuple[DesignMatrix, DesignMatrix],
    conditions: Sequence[Condition],
    centre: RunShape,
    times: Array,
    weighting: Weighting,
    amplitudes: Array,
) -> Robustness:
    """The conditions' mean gain and estimated variance under the optimized and ordinary `designs`.

    The variance includes what the misfit adds at these `amplitudes`, in noise SDs.
    """
    kept, whiten, gains, variances = designs[0].kept, weighting.whiten, [], []
    late = centre.map(lambda each: delayed(each, DELAYS)).convolve(conditions, times)[kept]
    late = whiten(late.reshape(len(late), -1)).reshape(-1, *late.shape[1:])
    for design in designs:
        basis, back = decompose(whiten(design.matrix[kept]))
        estimators = back[[design.names.index(condition.name) for condition in conditions]]
        fitted = np.tensordot(basis.T, late, 1)
        misfit = (np.sum(late**2, axis=0) - np.sum(fitted**2, axis=0)) * amplitudes[:, None] ** 2
        inflation = 1 + misfit / (kept.sum() - basis.shape[1]) / weighting.noise.mean()
        gains.append(np.einsum("kp,pkd->kd", estimators, fitted).mean(axis=0))
        plain = (estimators @ basis.T) ** 2 @ weighting.noise
        variances.append(np.mean(plain[:, None] * inflation, axis=0))
    unit = variances[1][DELAYS.index(0.0)]
    return Robustness(
        np.array(DELAYS), DelayCurves(*gains), DelayCurves(*(v / unit for v in variances))
    )
