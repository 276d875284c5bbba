"""A run to be planned, in which nothing is round, and the figures that the methods give it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.effective.fitted import PlannedFit
from nipype_dmopt.methods.effective.spectrum import ar1_spectrum
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.effective import PLAN_OPTIONS
from nipype_dmopt.options.first_level import RUN_OPTIONS
from nipype_dmopt.steps.effective.plan import make_plan
from nipype_dmopt.steps.runs.gather import RunInputs
from tests.helpers import write_tsv

TR = 1.7
VOLUMES = 83
RHO = 0.27
NOISE = 0.83
ALPHA = 0.002
CONDITIONS = (
    Condition.of("a", [4.1, 21.7, 30.2, 58.9, 77.3, 101.6, 109.4], 0.7),
    Condition.of("b", [11.3, 42.8, 66.1, 90.5, 121.2], 2.6),
)
PEAKS = np.array([canonical().peak(duration)[0] for duration in (0.7, 2.6)])
ROWS = {"b": np.array([[0, 1.0]]), "d": np.array([[2, -1.0]]), "any": np.eye(2)}
CONTRASTS = ["b", "any=a;b;a+b", "d=2*a-b"]


def events_file(name="events.tsv", conditions=CONDITIONS):
    rows = [
        {"onset": onset, "duration": duration, "trial_type": condition.name}
        for condition in conditions
        for onset, duration in zip(condition.onsets, condition.durations, strict=True)
    ]
    return str(write_tsv(name, rows))


def plan_of(**values):
    """Plan the run. The `values` add inputs and options, or replace them; None removes one."""
    usual = {
        "events_files": events_file(),
        "contrasts": CONTRASTS,
        "tr": TR,
        "n_volumes": VOLUMES,
        "noise": NOISE,
        "autocorrelation": RHO,
        "alpha": ALPHA,
    }
    values = usual | values
    options = OptionsInForce.of(values, (*RUN_OPTIONS, *PLAN_OPTIONS))
    return make_plan(RunInputs.of(values), options)


def plan_of_matrix(design_files, **values):
    """Plan a ready design, which has no TR unless the `values` give one."""
    unset = dict.fromkeys(["events_files", "contrasts", "tr", "n_volumes"])
    return plan_of(design_files=design_files, **(unset | values))


def rows_of(plan):
    return {row["name"]: row for row in plan.rows}


def ordinary_design(dummy_scans=0, **basis):
    kept = np.arange(VOLUMES) >= dummy_scans
    experiment = replace(Experiment.plain(CONDITIONS, TR, VOLUMES), kept=kept)
    return build_design(experiment, **basis)


def padded(rows, design):
    return np.pad(rows, [(0, 0), (0, len(design.names) - rows.shape[1])])


def planned_fit(rows, design, weighting=None):
    weighting = weighting or Weighting.planned(ar1_spectrum(RHO, VOLUMES), design.kept, TR)
    return PlannedFit.of(design.matrix, padded(rows, design), weighting)


def mean_peak(row):
    return np.average(PEAKS, weights=np.abs(row))


def trial_error(rows, covariance, noise=NOISE):
    """The standard error of a trial's peak that all `rows` share, by generalised least squares."""
    per_peak = np.array([1 / mean_peak(row) for row in rows])
    return noise / np.sqrt(per_peak @ np.linalg.solve(covariance, per_peak))


def power_at(noncentrality, dof, rank=1):
    if rank == 1:
        return stats.nct.sf(stats.t.isf(ALPHA, dof), dof, noncentrality)
    return stats.ncf.sf(stats.f.isf(ALPHA, rank, dof), rank, dof, noncentrality**2)


def assert_has(row, expected):
    assert {name: row[name] for name in expected} == pytest.approx(expected)
