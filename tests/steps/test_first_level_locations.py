"""Fits under parcels' and locations' own responses, against a fit of each location by itself."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.io.held import InMemory
from nipype_dmopt.io.stored.local import ResponseSets
from nipype_dmopt.io.stored.shapes import LocalShapes, RunShapes
from nipype_dmopt.steps.first_level.estimate import fit_series, plan_run
from nipype_dmopt.steps.first_level.quality import course_of

from .tiny_runs import (
    VOLUMES,
    delayed_shape,
    events_table,
    options_of,
    prepared,
    series_in_memory,
    task_regressors,
    write_map,
    write_run,
)

LOCATIONS = np.setdiff1d(np.arange(24), [2, 13])
LABELS = np.array([0, 5, 3, 8, 5])[np.arange(24) % 5]  # parcel 8 has no shape of its own
KEPT = np.arange(VOLUMES) >= 2
OPTIONS = options_of(method="adaptive", noise_model="ols")
WHOLE_DELAY = 0.4
PARCEL_DELAYS = {5: 2.0, 3: -1.5}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    files = write_run(tmp_path_factory.mktemp("run"), empty=[2, 13])
    return prepared(files, contrasts="d=a-2*b", dummy_scans=2)[0][0]


def shapes_of_kind(kind):
    """The shapes, and the delay of the response that they give to each location of the grid."""
    whole = delayed_shape(WHOLE_DELAY)
    if kind == "whole":
        return RunShapes(whole, "held-out"), np.full(24, WHOLE_DELAY)
    if kind == "parcels":
        parcels = {label: delayed_shape(delay) for label, delay in PARCEL_DELAYS.items()}
        delays = np.array([PARCEL_DELAYS.get(label, WHOLE_DELAY) for label in LABELS])
        return RunShapes(whole, "held-out", write_map("parcels.nii", LABELS), parcels), delays
    delays = np.array([-1.5, 0.4, 2.0])
    curves = delayed_shape(*delays).responses.T * 1.2  # an area of 1: the undershoot is a sixth
    choices = np.arange(24) % 3
    mixtures = np.eye(3)[None, choices]
    sets = ResponseSets(
        None, np.arange(24), whole.times, curves, ["brief"], [mixtures], mixtures[:, :1], {}, None
    )
    local = LocalShapes(InMemory("responses", sets), "", (0,), (0,), 0.0, {})
    return RunShapes(whole, "held-out", local=local), delays[choices]


class Case:
    """A fit under one `kind` of shapes, and each location's own design and least squares."""

    def __init__(self, run, kind, *, keep_coefficients):
        shapes, delays = shapes_of_kind(kind)
        self.series = series_in_memory(run)
        planned = plan_run(run, shapes, self.series, OPTIONS)
        self.fitted = fit_series(
            run, planned, self.series, OPTIONS, keep_coefficients=keep_coefficients
        )
        tasks = {delay: task_regressors(events_table(1), delay=delay) for delay in set(delays)}
        nuisance = run.experiment.other_columns
        self.designs = np.array(
            [np.hstack([tasks[delay], nuisance]) for delay in delays[LOCATIONS]]
        )
        self.inverses = np.linalg.pinv(self.designs[:, KEPT])
        data = self.series.data[KEPT]
        self.coefficients = np.einsum("vct,tv->cv", self.inverses, data)
        self.residuals = data - np.einsum("vtc,cv->tv", self.designs[:, KEPT], self.coefficients)


KINDS = pytest.mark.parametrize("kind", ["whole", "parcels", "local"])


@KINDS
def test_each_location_is_fitted_under_its_own_response(run, kind):
    case = Case(run, kind, keep_coefficients=False)
    designs = case.fitted.designs
    assert designs.is_same_everywhere == (kind == "whole")
    for place, expected in enumerate(case.designs):
        assert_allclose(designs.at(place).matrix, expected, atol=1e-3)
    assert case.fitted.labels == ["d"]
    assert len(case.fitted.fit.coefficients) == (0 if kind == "local" else 2)

    # As it is stored: without its noise, which is kept once for all contrasts.
    noise = designs.noise_of_estimates(case.fitted.fit)
    estimate = replace(case.fitted.estimate("d"), noise=noise).at()
    weights = np.array([1, -2, 0, 0, 0])
    dof = KEPT.sum() - 5
    noise_variance = np.sum(case.residuals**2, axis=0) / dof
    assert estimate.dof == dof
    assert_allclose(estimate.effect[:, 0], weights @ case.coefficients, atol=0.01)
    variance = noise_variance * np.sum((weights @ case.inverses) ** 2, axis=1)
    assert_allclose(estimate.covariance[:, 0, 0], variance, 0.01)
    assert_allclose(noise.variance, noise_variance, 0.01)


@KINDS
def test_residuals_are_the_data_less_each_locations_own_fit(run, kind):
    case = Case(run, kind, keep_coefficients=True)
    assert_allclose(case.fitted.fit.coefficients, case.coefficients, atol=0.01)
    residuals = case.fitted.designs.unexplained(case.series.data, case.fitted.fit.coefficients)
    assert residuals.dtype == np.float32
    assert_allclose(residuals[KEPT], case.residuals, atol=2e-3)
    assert_array_equal(residuals[~KEPT], 0)


@KINDS
def test_the_carpet_has_those_residuals_in_their_own_sds(run, kind):
    case = Case(run, kind, keep_coefficients=False)
    residuals = case.residuals
    if kind == "local":  # the typical response is taken out of them too
        typical = case.fitted.run_design.design.matrix[KEPT]
        residuals = residuals - typical @ np.linalg.pinv(typical) @ residuals
    carpet = course_of(run, case.fitted.designs, case.series, None).residuals
    assert carpet.dtype == np.float16
    assert np.isnan(carpet[~KEPT]).all()
    assert_allclose(carpet[KEPT], residuals / residuals.std(axis=0), atol=5e-3)
