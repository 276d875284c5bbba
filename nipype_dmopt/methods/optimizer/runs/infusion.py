"""Optimise a pharmacological run's design over a range of delays (section V)."""

from typing import Any

import numpy as np

from ....glm.residualize import Residualizer
from ....glm.whiten import typical_whitener
from ....model.design import Design, Experiment, stack
from ....model.infusion import ramp
from ....options.optimizer import SolverOptions
from ..candidates import Candidates
from ..constraints import Constraints
from ..diagnostics import Performance
from ..search import optimize

_CANDIDATES = 61


def optimize_infusion(
    experiment: Experiment,
    design: Design,
    start: float,
    rise: float,
    delays: tuple[float, float],
    snr: float,
) -> tuple[Design, dict[str, Any]]:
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
    tables = {"optimized": ours.table(), "ordinary": usual.table()}
    scale = {"optimized": ours.variance / usual.variance, "ordinary": 1.0}
    return design.with_columns(space.restore(found.design[:, 1:]), "optimized"), {
        "snr": snr,
        "z_kept": {"infusion": scale["optimized"] ** -0.5},
        "objective": found.objective,
        "lower_bound": found.lower_bound,
        "robustness": {
            "delay": steps,
            "gain": {name: 1 + table["contrast_bias"] for name, table in tables.items()},
            "variance": {
                name: scale[name] * (1 + t["variance_bias"]) for name, t in tables.items()
            },
        },
    }
