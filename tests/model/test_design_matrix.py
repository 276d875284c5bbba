"""The columns of a design, against their definitions in docs/methods.md."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct

from nipype_dmopt.errors import InputError, TooFewVolumes, UnusableRun
from nipype_dmopt.model.design import (
    DesignMatrix,
    Experiment,
    RunShape,
    build_design,
    cosine_drift,
    joined_drift,
    prune_nuisance,
)
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import canonical, derivative_basis

from .slow_curves import cubic_response, cubic_trial, left_by, spm_peak, spm_regressor, spm_trial

TR = 1.3
VOLUMES = 47
FRAME_TIMES = 0.2 + TR * np.arange(VOLUMES)
KEPT = ~np.isin(np.arange(VOLUMES), [0, 19])
GO = Condition.of("go", [2.2, 17.9, 41.6], [1.7, 0.6, 4.3], [1.3, -0.7, 2.1])
STOP = Condition.of("stop", [9.4, 30.1], 2.9)
SEED, MOTION, PULSE = np.random.default_rng(0).normal(size=(3, VOLUMES))
NUISANCE = {"motion": MOTION, "constant": np.ones(VOLUMES)}
EXPERIMENT = Experiment(TR, FRAME_TIMES, KEPT, (GO, STOP), {"seed": SEED}, NUISANCE)


def cosines(volumes, count):
    """Rows 1 to `count` of the orthonormal cosine transform."""
    return dct(np.eye(volumes), norm="ortho", axis=0)[1 : count + 1]


def small_design():
    matrix = np.column_stack([SEED, MOTION, PULSE])
    return DesignMatrix(matrix, ("noise_2", "noise_2_", "censored_19"), KEPT, 1, tr=TR)


@pytest.mark.parametrize(
    ("volumes", "tr", "cutoff", "count"),
    [(47, 1.3, 33.0, 3), (45, 0.7, 21.0, 3), (5, 2.0, 1.5, 4), (47, 1.3, 0.0, 0)],
    ids=["usual", "a period just at the cutoff", "no more than there are", "no cutoff"],
)
def test_drift_is_the_cosines_with_periods_from_the_cutoff_up(volumes, tr, cutoff, count):
    columns = cosine_drift(volumes, tr, cutoff)
    assert list(columns) == [f"drift_{k + 1}" for k in range(count)]
    values = np.reshape(list(columns.values()), (count, volumes))
    assert_allclose(values, cosines(volumes, count), atol=1e-12)


def test_joined_runs_have_their_own_drift_and_the_later_ones_a_baseline():
    expected = np.zeros((5, 31))
    expected[0:2, :17] = cosines(17, 2)
    expected[2, 17:22] = 1
    expected[3, 22:] = 1
    expected[4, 22:] = cosines(9, 1)
    columns = joined_drift([0, 17, 22], 31, TR, 19.0)
    assert list(columns) == [f"drift_{number}" for number in range(1, 6)]
    assert_allclose(list(columns.values()), expected, atol=1e-12)


@pytest.mark.parametrize(("options", "count"), [({}, 2), ({"high_pass": 70.0}, 3)])
def test_a_plain_run_is_sampled_at_mid_tr_with_drift_and_a_constant(options, count):
    experiment = Experiment.plain([GO], 3.2, 40, **options)  # it lasts 128 s
    assert experiment.tr == 3.2
    assert [condition.name for condition in experiment.conditions] == ["go"]
    assert_allclose(experiment.frame_times, np.linspace(1.6, 126.4, 40))
    assert experiment.frame_times[experiment.kept].shape == (40,)
    assert list(experiment.nuisance)[-1] == "constant"
    assert_allclose(experiment.other_columns.T, [*cosines(40, count), np.ones(40)], atol=1e-12)


def test_nuisance_is_dropped_where_the_kept_volumes_make_it_redundant():
    columns = {
        "level": np.where(KEPT, 1e7 / 3, 5.0) * (1 + 1e-15 * PULSE),
        "motion": 1e-15 * MOTION,
        "zeros": np.zeros(VOLUMES),
        "mixture": np.where(KEPT, 0.3 * MOTION - 1.7 * SEED + 4.1, 9.0),
        "pulse": 1e5 + PULSE,
    }
    given = np.column_stack([SEED + 2.3, SEED**2 - 7.1])
    useful, dropped = prune_nuisance(columns, KEPT, given)
    assert dropped == ["level", "zeros", "mixture"]
    assert list(useful) == ["motion", "pulse"]
    assert_allclose(useful["pulse"], columns["pulse"])


def test_a_column_that_differs_from_another_by_a_constant_is_redundant():
    columns = {"motion": MOTION, "raised": MOTION + 4.1}
    _, dropped = prune_nuisance(columns, KEPT, given=np.empty((VOLUMES, 0)))
    assert dropped == ["raised"]


def test_the_ordinary_design_has_conditions_then_regressors_then_nuisance():
    design = build_design(EXPERIMENT)
    task = [spm_regressor(condition, FRAME_TIMES) for condition in (GO, STOP)]
    assert_allclose(design.matrix.T, [*task, SEED, MOTION, np.ones(VOLUMES)], atol=1e-6)
    assert design.names == ("go", "stop", "seed", "motion", "constant")
    assert (design.n_interest, design.tr, design.aliases) == (3, TR, {})
    assert design.kept.tolist() == KEPT.tolist()


def test_a_design_needs_no_conditions_or_nothing_else():
    without_conditions = build_design(replace(EXPERIMENT, conditions=()))
    assert_allclose(without_conditions.matrix.T, [SEED, MOTION, np.ones(VOLUMES)])
    assert build_design(Experiment(TR, FRAME_TIMES, KEPT, (GO,))).matrix.shape == (VOLUMES, 1)


@pytest.mark.parametrize(
    ("hrf", "suffixes"),
    [("derivative", ["", "_derivative"]), ("dispersion", ["", "_derivative", "_dispersion"])],
)
def test_a_familys_columns_are_made_orthogonal_in_turn_with_their_derivatives(hrf, suffixes):
    parent = replace(GO, orthogonal_within="go")
    modulator = replace(parent, name="force", amplitudes=np.array([0.4, 1.1, -1.5]))
    conditions = (parent, STOP, modulator)
    basis = derivative_basis(dispersion=hrf == "dispersion")
    go, stop, force = (convolve(condition, basis, FRAME_TIMES).T for condition in conditions)
    family = [go[0]]
    for column in [*go[1:], *force]:
        family.append(left_by(family, column))

    design = build_design(Experiment(TR, FRAME_TIMES, KEPT, conditions), hrf)
    count = len(suffixes)
    assert_allclose(design.matrix.T, [*family[:count], *stop, *family[count:]], atol=1e-10)
    assert design.names[count : 2 * count] == tuple(f"stop{suffix}" for suffix in suffixes)


@pytest.mark.parametrize(("options", "bins"), [({}, 19), ({"fir_length": 9.0}, 7)])
def test_under_fir_a_conditions_name_is_the_amplitude_of_a_canonical_response(options, bins):
    cue = Condition.of("cue", [FRAME_TIMES[5] - 0.4])
    design = build_design(replace(EXPERIMENT, conditions=(cue,)), "fir", **options)
    bin_names = [f"cue_delay_{delay}" for delay in range(bins)]
    assert design.names == (*bin_names, "seed", "motion", "constant")
    assert_allclose(design.matrix[:, :bins], np.eye(VOLUMES, bins, k=-5))

    bin_means = spm_trial(TR * np.arange(1, bins + 1), TR) / TR
    weights = [design.aliases["cue"][name] for name in bin_names]
    assert_allclose(weights, np.linalg.pinv(bin_means[:, None])[0], atol=1e-6)


@pytest.mark.parametrize(("unit_duration", "duration"), [(None, 2.3), (0.0, 0.0), (5.1, 5.1)])
def test_each_stretch_has_its_own_response_in_the_usual_unit(unit_duration, duration):
    cubic = cubic_response().combine(np.array([1.0, 0.0]))
    shape = RunShape((canonical(1.1), cubic), (0, 23), unit_duration)
    cubic_peak = cubic_trial(np.arange(0, 15, 0.01), duration)[:, 0].max()
    late = sum(cubic_trial(FRAME_TIMES - onset, 2.9)[:, 0] for onset in STOP.onsets)
    early = spm_regressor(STOP, FRAME_TIMES - 1.1)
    expected = np.append(early[:23], late[23:] * spm_peak(duration) / cubic_peak)
    assert_allclose(
        build_design(EXPERIMENT, shape=shape).matrix[:, 1], expected, rtol=1e-3, atol=1e-6
    )


def test_a_design_needs_three_more_usable_volumes_than_columns():
    def design_of(volumes, usable):
        kept = np.arange(volumes) < usable
        return build_design(Experiment(TR, FRAME_TIMES[:volumes], kept, (GO, STOP)))

    assert design_of(5, usable=5).matrix.shape == (5, 2)
    with pytest.raises(UnusableRun, match="has 2 columns for 4 usable volumes.* too few"):
        design_of(5, usable=4)
    with pytest.raises(TooFewVolumes, match="has 2 columns for 3 usable volumes.* too few"):
        design_of(4, usable=3)


def test_too_many_columns_and_repeated_names_are_refused():
    with pytest.raises(InputError, match="The design: 5,001 design columns"):
        build_design(replace(EXPERIMENT, nuisance=dict.fromkeys(map(str, range(4998)), SEED)))
    with pytest.raises(InputError, match="are named 'stop'\\."):
        build_design(replace(EXPERIMENT, regressors={"stop": SEED}))


def test_the_basis_spans_the_design_on_the_kept_volumes():
    design = small_design()
    basis, back = design.basis
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-12)
    assert_allclose(design.matrix[KEPT] @ back, basis, atol=1e-12)


def test_added_columns_follow_those_of_interest_under_unused_names():
    design = small_design().with_columns(np.column_stack([SEED**2, SEED**3]), "noise")
    assert_allclose(design.matrix.T, [SEED, SEED**2, SEED**3, MOTION, PULSE])
    assert design.names == ("noise_2", "noise_1", "noise_2__", "noise_2_", "censored_19")
    assert (design.n_interest, design.tr) == (1, TR)


def test_spikes_stand_in_for_censoring():
    design = small_design().with_spikes()
    assert_allclose(design.matrix.T, [SEED, MOTION, PULSE, *np.eye(VOLUMES)[[0, 19]]])
    assert design.names[3:] == ("censored_0", "censored_19_")
    assert design.kept.tolist() == [True] * VOLUMES


@pytest.mark.parametrize(
    ("shape", "ending"),
    [((9, 47), "look transposed"), ((46, 9), "locations"), ((47, 9, 2), "locations")],
)
def test_data_must_be_volumes_by_locations(shape, ending):
    design = small_design()
    design.check_data((47, 9))
    with pytest.raises(InputError, match=f"has 47 volumes.*{re.escape(str(shape))}.* {ending}\\.$"):
        design.check_data(shape)
