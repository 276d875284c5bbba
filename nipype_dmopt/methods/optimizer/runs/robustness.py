"""What an early or late response does to a task design's estimates.

A *gain* is the expected estimate over the true effect. The *ordinary* design has the expected
response, the `centre`, and the *optimized* one has added columns too. *Misfit* is what a design
leaves of the true signal, which inflates its estimate of the noise.
"""

from collections.abc import Sequence

import numpy as np

from ....arrays import Array, decompose
from ....glm.weighting import Weighting
from ....model.design import DesignMatrix, RunShape
from ....model.events import Condition
from ....model.families import delayed
from .outcome import DelayCurves, Robustness

DELAYS = tuple(np.linspace(-4, 4, 17).tolist())  # seconds; only the report's curves use them


def _gain_and_variance(
    design: DesignMatrix,
    conditions: Sequence[Condition],
    signals: Array,
    weighting: Weighting,
    amplitudes: Array,
) -> tuple[Array, Array]:
    """One design's gain and estimated variance at each delay, as means over the conditions.

    `signals` are the whitened true regressors: frequencies × conditions × delays.
    """
    basis, back = decompose(weighting.whiten(design.matrix[design.kept]))
    columns = [design.names.index(condition.name) for condition in conditions]
    estimators = back[columns]  # conditions × coordinates in the basis
    fitted = np.tensordot(basis.T, signals, 1)
    gains = np.einsum("kp,pkd->kd", estimators, fitted)

    unexplained = np.sum(signals**2, axis=0) - np.sum(fitted**2, axis=0)
    misfit = unexplained * amplitudes[:, None] ** 2
    dof = design.kept.sum() - basis.shape[1]
    inflation = 1 + misfit / dof / weighting.noise.mean()
    noise_variances = (estimators @ basis.T) ** 2 @ weighting.noise
    variances = noise_variances[:, None] * inflation
    return gains.mean(axis=0), variances.mean(axis=0)


def robustness(
    optimized: DesignMatrix,
    ordinary: DesignMatrix,
    conditions: Sequence[Condition],
    centre: RunShape,
    times: Array,
    weighting: Weighting,
    amplitudes: Array,
) -> Robustness:
    """The conditions' mean gain and estimated variance under both designs, at each of `DELAYS`.

    `times` are the volumes', in seconds. The variance includes what the misfit adds at these
    `amplitudes`, one a condition and in noise SDs. It is relative to the ordinary design's with no
    delay.
    """
    shapes = centre.map(lambda response: delayed(response, DELAYS))
    signals = shapes.convolve(conditions, times)[optimized.kept]
    n_volumes, *layout = signals.shape
    signals = weighting.whiten(signals.reshape(n_volumes, -1)).reshape(-1, *layout)

    optimized_gain, optimized_variance = _gain_and_variance(
        optimized, conditions, signals, weighting, amplitudes
    )
    ordinary_gain, ordinary_variance = _gain_and_variance(
        ordinary, conditions, signals, weighting, amplitudes
    )
    unit = ordinary_variance[DELAYS.index(0.0)]
    return Robustness(
        delay=np.array(DELAYS),
        gain=DelayCurves(optimized_gain, ordinary_gain),
        variance=DelayCurves(optimized_variance / unit, ordinary_variance / unit),
    )
