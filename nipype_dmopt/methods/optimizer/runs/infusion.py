"""Optimise a pharmacological run's design over a range of delays (section V)."""

import numpy as np

from ....glm.residualize import Residualizer
from ....glm.whiten import typical_whitener
from ....model.design import DesignMatrix, Experiment, stack
from ....model.infusion import ramp
from ....options.optimizer import SolverOptions
from ..candidates import Candidates
from ..constraints import Constraints
from ..diagnostics import Performance
from ..search import optimize
from .outcome import DelayCurves, DesignOutcome, Robustness

_CANDIDATES = 61  # delays; a slow ramp hardly changes between them


def optimize_infusion(
    experiment: Experiment,
    design: DesignMatrix,
    start: float,
    rise: float,
    delays: tuple[float, float],
    snr: float,
) -> tuple[DesignMatrix, DesignOutcome]:
    """The design with added columns, and how it performs.

    The drift stays a column, so candidates need none and t is central. φ is by choice A.
    """
    times, steps = experiment.frame_times, np.linspace(*delays, _CANDIDATES)
    whiten = typical_whitener(experiment.tr, experiment.kept)
    space = Residualizer(whiten, experiment.kept, stack(experiment.nuisance, len(times)))
    ramps = space(ramp(times[:, None], start + steps, rise))
    candidates = Candidates.of(ramps.T[:, :, None], [snr], [1]).with_phi("A")
    fixed = ramps[:, :1]
    options = SolverOptions(max_columns=max(min(13, space.volumes // 5), 1))
    found, _ = optimize(
        candidates, lambda p: Constraints.first_columns(fixed, p, np.eye(1)), 1, options
    )
    ours = Performance(candidates, found.design, found.contrasts[:, 0])
    usual = Performance(candidates, fixed, np.ones(1))
    price, new, old = ours.variance / usual.variance, ours.table(), usual.table()
    robustness = Robustness(
        delay=steps,
        gain=DelayCurves(1 + new["contrast_bias"], 1 + old["contrast_bias"]),
        variance=DelayCurves(price * (1 + new["variance_bias"]), 1 + old["variance_bias"]),
    )
    outcome = DesignOutcome(
        snr, {"infusion": price**-0.5}, found.objective, found.lower_bound, robustness
    )
    return design.with_columns(space.restore(found.design[:, 1:]), "optimized"), outcome
