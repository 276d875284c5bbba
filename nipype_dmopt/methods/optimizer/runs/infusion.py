"""Optimise an infusion's design over a range of delays (Pendse et al. 2010, section V)."""

import numpy as np

from ....arrays import Array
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
_MOST_COLUMNS = 13  # the ramp, and as many more as `optimize` tries by default
_DOF_A_COLUMN = 5  # so that the columns take at most a fifth of them, as in a task design


def _robustness(delays: Array, optimized: Performance, ordinary: Performance) -> Robustness:
    """Both designs' gain and estimated variance at each delay.

    The gain is the expected estimate over the true effect. The variances are in units of that of
    the ordinary design, which has the ramp alone, when it fits.
    """
    optimized_table = optimized.table()
    ordinary_table = ordinary.table()
    variance_ratio = optimized.variance / ordinary.variance
    gain = DelayCurves(
        optimized=1 + optimized_table["contrast_bias"], ordinary=1 + ordinary_table["contrast_bias"]
    )
    variance = DelayCurves(
        optimized=variance_ratio * (1 + optimized_table["variance_bias"]),
        ordinary=1 + ordinary_table["variance_bias"],
    )
    return Robustness(delays, gain, variance)


def optimize_infusion(
    experiment: Experiment,
    design: DesignMatrix,
    start: float,
    rise: float,
    delays: tuple[float, float],
    snr: float,
) -> tuple[DesignMatrix, DesignOutcome]:
    """The design with added columns, and how it performs. Times are in seconds.

    The response is a ramp that takes `rise` to level off. It begins at `start` plus a delay,
    between the two `delays`, and its height is `snr` noise SDs.

    The drift stays a column, so candidates need none and t is central. φ, the weight of variance
    against bias, is by the paper's choice A.
    """
    times = experiment.frame_times
    candidate_delays = np.linspace(*delays, _CANDIDATES)
    whitener = typical_whitener(experiment.tr, experiment.kept)
    nuisance = stack(experiment.nuisance, len(times))
    residualizer = Residualizer(whitener, experiment.kept, nuisance)
    ramps = residualizer(ramp(times[:, None], start + candidate_delays, rise))
    designs = ramps.T[:, :, None]  # each candidate has its ramp alone
    candidates = Candidates.of(designs, [snr], contrast=[1]).with_phi("A")
    fixed = ramps[:, :1]

    def constrain(columns: int) -> Constraints:
        return Constraints.first_columns(fixed, columns, np.eye(1))

    most_columns = min(_MOST_COLUMNS, residualizer.volumes // _DOF_A_COLUMN)
    options = SolverOptions(max_columns=max(most_columns, 1))
    solution, _ = optimize(candidates, constrain, least=1, options=options)

    optimized = Performance(candidates, solution.design, solution.contrasts[:, 0])
    ordinary = Performance(candidates, fixed, np.ones(1))
    variance_ratio = optimized.variance / ordinary.variance
    outcome = DesignOutcome(
        snr=snr,
        z_kept={"infusion": variance_ratio**-0.5},
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        robustness=_robustness(candidate_delays, optimized, ordinary),
    )
    added_columns = residualizer.restore(solution.design[:, 1:])
    return design.with_columns(added_columns, "optimized"), outcome
