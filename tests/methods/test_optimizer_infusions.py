"""An infusion's optimised design, against dense generalised least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.constraints import Constraints
from nipype_dmopt.methods.optimizer.runs.infusion import optimize_infusion
from nipype_dmopt.methods.optimizer.search import optimize
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.options.optimizer import SolverOptions

from .optimizer_cases import leftover

TR = 3.4  # from 3 s on, the typical noise is AR(1) at 0.34
SNR = 2.3
# The misfit is divided by degrees of freedom, of which the drift and the constant are 2 in 200.
DOF_TOLERANCE = 0.015


def ramps(times, onsets, rise):
    return np.column_stack([np.interp(times, [onset, onset + rise], [0, 1]) for onset in onsets])


def infusion_run(volumes, onset, rise, censored=()):
    times = TR * (np.arange(volumes) + 0.5)
    kept = ~np.isin(np.arange(volumes), censored)
    regressors = {"infusion": ramps(times, [onset], rise)[:, 0]}
    nuisance = {"linear_drift": times / times[-1], "constant": np.ones(volumes)}
    return Experiment(TR, times, kept, regressors=regressors, nuisance=nuisance)


def test_the_outcome_is_that_of_the_design_and_solves_the_papers_problem():
    experiment = infusion_run(207, 171.0 + 13, 155.0, censored=(9, 100, 101))
    ordinary = build_design(experiment)
    design, outcome = optimize_infusion(experiment, ordinary, 171.0, 155.0, (13.0, 97.0), SNR)

    kept = experiment.kept
    correlation = linalg.toeplitz(0.34 ** np.arange(207))[kept][:, kept]
    whitening = linalg.inv(linalg.cholesky(correlation, lower=True)) @ np.eye(207)[kept]
    delays = np.linspace(13, 97, 61)
    signals = whitening @ ramps(experiment.frame_times, 171 + delays, 155)
    ordinary_variance = np.sum(np.linalg.pinv(whitening @ ordinary.matrix)[0] ** 2)
    curves = outcome.robustness
    assert_allclose(curves.delay, delays)
    for name, matrix in {"ordinary": ordinary.matrix, "optimized": design.matrix}.items():
        whitened = whitening @ matrix
        estimator = np.linalg.pinv(whitened)[0]
        variance_ratio = np.sum(estimator**2) / ordinary_variance
        misfits = np.sum(leftover(SNR * signals, whitened) ** 2, axis=0)
        inflation = getattr(curves.variance, name) / variance_ratio
        assert_allclose(getattr(curves.gain, name), estimator @ signals, atol=1e-7)
        assert_allclose(inflation - 1, misfits / (204 - matrix.shape[1]), DOF_TOLERANCE, 1e-8)
    assert outcome.z_kept == pytest.approx({"infusion": variance_ratio**-0.5})
    assert outcome.snr == SNR

    beside_drift = leftover(signals, whitening @ ordinary.matrix[:, 1:])
    candidates = Candidates.of(beside_drift.T[:, :, None], [SNR], [1]).with_phi("A")

    def constrain(columns):
        return Constraints.first_columns(beside_drift[:, :1], columns, np.eye(1))

    solution, _ = optimize(candidates, constrain, 1, SolverOptions())
    added_names = [f"optimized_{number}" for number in range(1, solution.design.shape[1])]
    assert design.names == ("infusion", *added_names, "linear_drift", "constant")
    assert outcome.objective == pytest.approx(solution.objective, rel=1e-3)
    assert outcome.lower_bound == pytest.approx(solution.lower_bound, rel=1e-3)


@pytest.mark.parametrize(("volumes", "n_columns"), [(6, 1), (11, 1), (12, 2)])
def test_the_ramp_and_its_added_columns_take_at_most_a_fifth_of_a_short_run(volumes, n_columns):
    experiment = infusion_run(volumes, 4.0, 5.0)
    design, _ = optimize_infusion(experiment, build_design(experiment), 4.0, 5.0, (0.0, 7.0), 30.0)
    assert len(design.names) == n_columns + 2
