"""One subject's shapes, against the pooling of locations on equations that the tests make."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.stored.equations import StoredEquations
from nipype_dmopt.methods.adaptive import one_shape as method
from nipype_dmopt.methods.adaptive.alternate import as_in_the_paper
from nipype_dmopt.methods.adaptive.evidence import as_z, data_weight
from nipype_dmopt.methods.adaptive.reduction import Reduction, free_amplitudes
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.adaptive import AdaptiveOptions
from nipype_dmopt.options.first_level import ConfoundOptions, NoiseOptions
from nipype_dmopt.steps.adaptive.curves import learned_curve
from nipype_dmopt.steps.adaptive.one_shape import learn_one_shape, learn_parts
from nipype_dmopt.steps.adaptive.reduction import ReducedRuns

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import TYPICAL_DURATION, VOXELS, assert_alike, assert_same_curve
from .tiny_runs import assert_says

BASIS = SplineBasis.over(-5.0, 25.0, 1.5)
PRIOR = method.prior_within(BASIS, TYPICAL_DURATION)
OPTIONS = AdaptiveOptions(shape_prior="plausible", bootstrap=13, seed=3)
SAME_DATA = replace(OPTIONS, inference="same-data")
INDEPENDENT = 5.3  # locations of a run
NO_PARCELS = np.zeros(VOXELS, int)
PARCELS = np.repeat([0, 2, 0, 5], [8, 7, 5, 4])
EVERYWHERE = np.arange(VOXELS)
WEAK = 0.275  # a height at which two runs give some evidence, but not enough to count in full


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    files = [tiny.write_run(folder, seed) for seed in range(2)]
    return tiny.checked_runs(files, ConfoundOptions(dummy_scans=3))


def data_with(**truth):
    return [tiny.simulate(seed, tiny.timing(seed), **truth) for seed in range(2)]


def stored(equations):
    return StoredEquations.write(None, EVERYWHERE, replace(equations, independent=INDEPENDENT).at)


def reduced_of(runs, data, labels=NO_PARCELS, splines=None):
    """Return the equations of some `data` for each run, and of a lone run's quarters."""
    amplitudes = free_amplitudes([run.experiment for run in runs])
    by_run = []
    quarters = []
    for run, values in zip(runs, data, strict=True):
        values = values.astype(np.float32)
        reduction = Reduction(run.experiment, amplitudes, values, NoiseOptions("ols"), 1, splines)
        by_run.append(stored(reduction.whole()))
        if len(runs) == 1:
            quarters = [stored(equations) for equations in reduction.without_each_quarter()]
    return ReducedRuns(amplitudes, EVERYWHERE, labels, by_run, quarters, [], [])


def pooled_of(equations, independent=INDEPENDENT, prior=PRIOR, conditions=None):
    return method.pool_locations(equations, independent, prior, 1000, conditions)


def parts_of(reduced, options=OPTIONS, hold_out=False):
    return dict(learn_parts(reduced, BASIS, TYPICAL_DURATION, options, hold_out=hold_out))


def assert_has_coefficients(response, coefficients):
    assert_alike(response.curve(BASIS.times).ravel(), BASIS.curves(coefficients).ravel())


def assert_is_shape_of(run_shape, learned):
    (response,) = run_shape.responses
    assert_has_coefficients(response, learned.shape.coefficients)
    assert run_shape.starts == (0,)
    assert run_shape.unit_duration == pytest.approx(TYPICAL_DURATION)


@pytest.fixture(scope="module")
def parcelled(runs):
    """Parcel 2 responds later than the space between the parcels, and parcel 5 not at all."""
    data = data_with(heights=1.1 * (PARCELS != 5), delays=np.where(PARCELS == 2, 1.9, 0.8))
    return reduced_of(runs, data, PARCELS)


def test_a_parcel_is_pooled_around_the_whole_of_the_same_training_data(parcelled):
    parts = parts_of(parcelled, hold_out=True)
    assert list(parts) == [0, 2, 5]
    for number, read in enumerate(parcelled.readers(hold_out=True)):
        whole = parts[0][number]
        assert_alike(whole.pooled, pooled_of(read(EVERYWHERE)))
        assert_alike(whole.posterior, method.cautious_posterior(whole.pooled, PRIOR))
        shape = method.posterior_shape(whole.posterior, BASIS, TYPICAL_DURATION, whole.pooled.trace)
        assert_alike(whole.shape.coefficients, shape.coefficients)
        assert whole.shape.trace == shape.trace

        prior = method.prior_around(whole.posterior, PRIOR)
        # Parcel 5 amounts to less than one independent location, and counts as one.
        for label, independent in {2: INDEPENDENT * 7 / VOXELS, 5: 1.0}.items():
            pooled = pooled_of(read(np.flatnonzero(label == PARCELS)), independent, prior)
            assert_alike(parts[label][number].pooled, pooled)
            assert_alike(parts[label][number].posterior, method.cautious_posterior(pooled, prior))


def test_each_run_gets_the_others_shapes_and_a_silent_parcel_those_of_the_whole(runs, parcelled):
    learned = parts_of(parcelled, hold_out=True)
    parts = learn_one_shape(runs, parcelled, BASIS, OPTIONS, hold_out=True)
    for label, source in {0: 0, 2: 2, 5: 0}.items():
        for run_shape, held_out in zip(parts[label].shapes, learned[source][1:], strict=True):
            assert_is_shape_of(run_shape, held_out)

    for label in (0, 2):
        all_data = learned[label][0]
        curve = learned_curve(all_data.shape, BASIS, TYPICAL_DURATION, OPTIONS)
        evidence_z = as_z(all_data.pooled.log_factor)
        curve = replace(curve, evidence_z=evidence_z, voxels=all_data.pooled.responding)
        assert_same_curve(parts[label].curve, curve)
        assert parts[label].warnings == []
    assert parts[2].curve.time_to_peak == pytest.approx(5 + 1.9, abs=0.35)
    assert_says(parts[5].curve.reason, "no evidence", "keeps the common shape")
    assert_allclose(parts[5].curve.response, parts[0].curve.response)


def test_without_holding_out_all_runs_get_the_shape_of_all_data(runs, parcelled):
    (all_data,) = parts_of(parcelled)[0]
    first, second = learn_one_shape(runs, parcelled, BASIS, OPTIONS, hold_out=False)[0].shapes
    assert_is_shape_of(first, all_data)
    assert_is_shape_of(second, all_data)


def test_weak_evidence_counts_in_part_unless_the_same_data_are_to_be_tested(runs):
    reduced = reduced_of(runs, data_with(heights=WEAK, delays=1.9))
    (cautious,) = parts_of(reduced)[0]
    weight = data_weight(cautious.pooled.log_factor)
    assert 0.1 < weight < 0.9
    chi_squared = cautious.pooled.chi_squared
    assert_alike(cautious.posterior, method.posterior_of(weight * chi_squared, PRIOR))
    (in_full,) = parts_of(reduced, SAME_DATA)[0]
    assert_alike(in_full.posterior, method.posterior_of(chi_squared, PRIOR))


def test_noise_teaches_nothing_unless_the_same_data_are_to_be_tested(runs):
    reduced = reduced_of(runs, data_with(heights=0.0), PARCELS)
    parts = learn_one_shape(runs, reduced, BASIS, OPTIONS, hold_out=True)
    for part in parts.values():
        assert part.shapes == [None, None]
        assert part.warnings == []
        assert_allclose(part.curve.response, tiny.true_hrf(BASIS.times), atol=1e-6)
    first_fold = pooled_of(reduced.read_without(0, EVERYWHERE))
    assert_says(parts[0].curve.reason, f"z = {as_z(first_fold.log_factor):z.1f}", "canonical HRF")
    (parcel,) = parts_of(reduced)[2]
    assert_alike(parcel.posterior, PRIOR)
    assert learn_one_shape(runs, reduced, BASIS, SAME_DATA, hold_out=False)[0].curve.used


def test_a_run_keeps_the_canonical_hrf_where_the_other_is_silent(runs):
    reduced = reduced_of(runs, [data_with(delays=1.3)[0], data_with(heights=0.0)[1]])
    whole = learn_one_shape(runs, reduced, BASIS, OPTIONS, hold_out=True)[0]
    assert whole.curve.used
    assert whole.shapes[0] is None
    assert_is_shape_of(whole.shapes[1], parts_of(reduced, hold_out=True)[0][2])
    (note,) = whole.warnings
    assert_says(note, "1 of the 2 runs", "the canonical HRF, because")


def test_a_shape_that_needs_more_steps_than_allowed_is_not_used(runs, parcelled):
    options = replace(OPTIONS, max_iterations=1)
    whole = learn_one_shape(runs, parcelled, BASIS, options, hold_out=False)[0]
    assert_says(whole.curve.reason, "1 allowed steps")
    assert whole.shapes == [None, None]


def test_a_lone_runs_quarter_gets_the_shape_of_the_other_three_or_the_canonical_one(runs):
    is_first_quarter = np.arange(tiny.VOLUMES)[:, None] < 23  # 3 are censored, and 80 are not
    silent, _ = data_with(heights=0.0)
    responding, _ = data_with(delays=1.3)
    reduced = reduced_of(runs[:1], [np.where(is_first_quarter, responding, silent)])
    (shape,) = learn_one_shape(runs[:1], reduced, BASIS, OPTIONS, hold_out=True)[0].shapes
    assert shape.starts == (0, 23, 43, 63)
    assert shape.unit_duration == pytest.approx(TYPICAL_DURATION)
    first, *others = shape.responses
    assert_allclose(first.curve(BASIS.times).ravel(), tiny.true_hrf(BASIS.times), atol=4e-3)
    for response, learned in zip(others, parts_of(reduced, hold_out=True)[0][2:], strict=True):
        assert_has_coefficients(response, learned.shape.coefficients)

    (all_data,) = parts_of(reduced)[0]
    (shape,) = learn_one_shape(runs[:1], reduced, BASIS, OPTIONS, hold_out=False)[0].shapes
    assert_is_shape_of(shape, all_data)


def test_a_silent_lone_run_keeps_the_canonical_hrf(runs):
    reduced = reduced_of(runs[:1], data_with(heights=0.0)[:1])
    assert learn_one_shape(runs[:1], reduced, BASIS, OPTIONS, hold_out=True)[0].shapes == [None]


@pytest.mark.parametrize(("height", "deciding"), [(3.0, [True, False]), (0.0, [True, True])])
def test_brief_conditions_alone_decide_where_they_respond_clearly(runs, height, deciding):
    reduced = reduced_of(runs, data_with(heights={"a": height, "b": 2.0}))
    brief, other = reduced.amplitudes
    reduced = replace(reduced, amplitudes=[brief, replace(other, duration=8.0)])
    (whole,) = parts_of(reduced)[0]
    expected = pooled_of(reduced.read_all(EVERYWHERE), conditions=np.array(deciding))
    assert_alike(whole.pooled, expected)


def test_the_papers_form_is_fitted_in_the_splines_and_its_lags_are_not_checked(runs):
    reduced = reduced_of(runs, data_with(heights=-2.0, delays={"a": 2.9, "b": 0}), splines=BASIS)
    options = replace(OPTIONS, shape_prior="roughness", shape_start="flat")
    equations = reduced.read_all(EVERYWHERE)
    expected = as_in_the_paper(equations, INDEPENDENT, BASIS, options)
    (learned,) = parts_of(reduced, options)[0]
    assert_alike(learned.shape.coefficients, expected.coefficients)
    assert_alike(learned.pooled, pooled_of(equations.in_curves(BASIS.principal)))

    whole = learn_one_shape(runs, reduced, BASIS, options, hold_out=False)[0]
    curve = learned_curve(expected, BASIS, TYPICAL_DURATION, options)
    assert_alike(whole.curve.learned, curve.learned)
    assert whole.warnings == []


def test_a_lagging_condition_is_named_for_the_whole_and_from_the_learning_mask_alone(runs):
    labels = np.repeat([-1, 0, 4], [14, 4, 6])
    delays = {"a": np.where(labels < 0, 2.9, -0.4), "b": np.where(labels < 0, -0.4, 2.6)}
    reduced = reduced_of(runs, data_with(delays=delays), labels)
    parts = learn_one_shape(runs, reduced, BASIS, OPTIONS, hold_out=False)
    (note,) = parts[0].warnings
    assert_says(note, "'b' responds about 3.0 s later than 'a'", "100%")
    assert parts[4].warnings == []


def test_instant_changes_and_an_echo_are_both_warned_of(runs):
    is_artefact = EVERYWHERE < 7
    data = []
    for seed in range(2):
        events = tiny.timing(seed)
        trials = tiny.simulate(seed, events, 3.0 * ~is_artefact)
        echoes = tiny.simulate(seed + 2, events, 1.8 * ~is_artefact, delays=9.0)
        data.append(trials + echoes + 3 * tiny.instant_changes(events) * is_artefact)
    whole = learn_one_shape(runs, reduced_of(runs, data), BASIS, OPTIONS, hold_out=False)[0]
    instant, echo = whole.warnings
    assert_says(instant, "7 locations change", "beside 17")
    assert_says(echo, "about 9 s")
