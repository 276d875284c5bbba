"""Each figure in a plan's table, against SciPy and the methods called on arrays."""

from bisect import bisect_left
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from nipype_dmopt import InputError
from nipype_dmopt.methods.effective.regressor import feat_efficiency, gls_efficiency
from nipype_dmopt.methods.effective.spectrum import ar1_spectrum
from nipype_dmopt.model.events import Condition
from tests.helpers import write_tsv
from tests.reference import from_the_manual as manual

from .planned_run import (
    ALPHA,
    CONDITIONS,
    NOISE,
    PEAKS,
    RHO,
    ROWS,
    TR,
    VOLUMES,
    assert_has,
    events_file,
    mean_peak,
    ordinary_design,
    padded,
    plan_of,
    plan_of_matrix,
    planned_fit,
    power_at,
    rows_of,
    trial_error,
)

T_ROWS = np.vstack([ROWS["b"], ROWS["d"]])
MATRIX = np.random.default_rng(0).normal(0.4, [1, 2.3], (41, 2)).round(4)


def needed_for(power, dof, rank=1):
    return optimize.brentq(lambda effect: power_at(effect, dof, rank) - power, 0.1, 8)


def volumes_for(power, expected_t, dof):
    """The fewest volumes at which t, which grows with their root, has the power."""

    def is_enough(volumes):
        factor = volumes / VOLUMES
        return power_at(expected_t * np.sqrt(factor), dof * factor) >= power

    return bisect_left(range(4000), True, lo=10, key=is_enough)


def test_a_t_contrasts_row_has_the_papers_figures_and_those_of_one_trial():
    plan = plan_of(power=0.7, dummy_scans=3)
    design = ordinary_design(dummy_scans=3)
    efficiency = gls_efficiency(design.matrix, padded(T_ROWS, design), RHO, design.kept)
    dof = VOLUMES - 3 - len(design.names)
    critical = needed_for(0.7, dof)
    assert list(plan.regressors) == ["b", "d"]
    for index, (name, row) in enumerate(zip("bd", plan.rows, strict=True)):
        error = trial_error(ROWS[name], planned_fit(ROWS[name], design).covariance)
        expected = {
            "design": "events.tsv",
            "name": name,
            "kind": "t",
            "rank": 1,
            "estimable": True,
            "dof": dof,
            "critical_t": critical,
            "height": efficiency.height[index],
            "efficiency": efficiency.d[index],
            "variance_inflation": efficiency.inflation[index],
            "required_effect": critical * NOISE * efficiency.d[index],
            "required_in_map_units": critical * NOISE * efficiency.error[index],
            "trial_peak": mean_peak(T_ROWS[index]),
            "trial_error": error,
            "required_trial_effect": critical * error,
        }
        assert row == pytest.approx(expected)
        assert_allclose(plan.regressors[name], efficiency.regressors[:, index], atol=1e-9)
    assert not (plan.pilot_spectrum or plan.sweep or plan.subjects or plan.warnings)


@pytest.mark.parametrize(("asked", "power"), [(None, 0.8), (0.65, 0.65)])
def test_a_trials_effect_has_a_power_and_a_length_in_t_and_f_contrasts(asked, power):
    plan = plan_of(trial_effect=0.9, power=asked)
    assert [row["name"] + row["kind"] for row in plan.rows] == ["bt", "dt", "anyF"]
    assert list(plan.regressors) == ["b", "d"]
    assert len({tuple(row) for row in plan.rows}) == 1
    for name, row in rows_of(plan).items():
        fit = planned_fit(ROWS[name], ordinary_design())
        rank = len(ROWS[name])
        error = trial_error(ROWS[name], fit.covariance)
        as_a_t = 0.9 / error * needed_for(power, fit.dof) / needed_for(power, fit.dof, rank)
        volumes = volumes_for(power, as_a_t, fit.dof)
        expected = {
            "estimable": True,
            "dof": fit.dof,
            "trial_effect": 0.9,
            "trial_error": error,
            "power": power_at(0.9 / error, fit.dof, rank),
            "volumes_needed": volumes,
            "seconds_needed": volumes * TR,
        }
        assert_has(row, expected)
    assert row["required_effect"] is None
    assert power_at(row["required_trial_effect"] / error, fit.dof, 2) == pytest.approx(asked or 0.5)


@pytest.mark.parametrize(("asked", "power"), [(None, 0.8), (0.65, 0.65)])
def test_an_effect_in_the_papers_unit_has_a_power_and_a_length(asked, power):
    for row in plan_of(effect=0.7, power=asked).rows:
        expected_t = 0.7 / (NOISE * row["efficiency"])
        volumes = volumes_for(power, expected_t, row["dof"])
        expected = {
            "power": power_at(expected_t, row["dof"]),
            "volumes_needed": volumes,
            "seconds_needed": volumes * TR,
        }
        assert_has(row, expected)


def test_no_length_is_given_for_a_hopeless_effect():
    (row,) = plan_of(contrasts="b", trial_effect=1e-5).rows
    assert row["volumes_needed"] is None
    assert row["seconds_needed"] == np.inf


def test_an_f_contrast_is_judged_unasked_where_there_is_no_other():
    plan = plan_of(contrasts="any=a;b", convention="feat")
    (row,) = plan.rows
    fit = planned_fit(ROWS["any"], ordinary_design())
    assert row["trial_error"] == pytest.approx(trial_error(ROWS["any"], fit.covariance))
    assert plan.regressors == {}


@pytest.mark.parametrize("between_sd", [0, 0.37])
def test_a_groups_power_and_size_follow_from_both_variances(between_sd):
    plan = plan_of(
        contrasts=["d=2*a-b", "any=a;b"], trial_effect=0.6, between_sd=between_sd, subjects=7
    )
    row, f_row = plan.rows

    def group_power(subjects, runs=1):
        variance = between_sd**2 + row["trial_error"] ** 2 / runs
        return power_at(0.6 * np.sqrt(subjects / variance), subjects - 1)

    def fewest(runs):
        sizes = np.arange(2, 200)
        return sizes[group_power(sizes, runs) >= 0.8].min()

    expected = {
        "between_sd": between_sd,
        "group_power": group_power(7),
        "subjects_needed": fewest(1),
    }
    assert_has(row, expected)
    assert_has(f_row, dict.fromkeys(expected))
    for entry, runs in zip(plan.subjects, (0.5, 0.75, 1, 1.5, 2, 3, 4, 6), strict=True):
        minutes = pytest.approx(runs * VOLUMES * TR / 60, abs=0.0051)
        labels = {"design": "events.tsv", "name": "d"}
        assert entry == labels | {"minutes": minutes, "subjects_needed": fewest(runs)}
        assert entry["minutes"] == round(entry["minutes"], 2)


def test_every_t_contrast_has_its_subjects_by_length():
    plan = plan_of(trial_effect=0.6, between_sd=0.37)
    assert [entry["name"] for entry in plan.subjects] == ["b"] * 8 + ["d"] * 8


def test_contrasts_that_cannot_be_estimated_need_an_infinite_effect():
    twin = Condition.of("c", CONDITIONS[0].onsets, 0.7)
    events = events_file("twins.tsv", [*CONDITIONS, twin])
    plan = plan_of(events_files=events, contrasts=["a", "b", "any=a;b"], trial_effect=0.9)
    rows = rows_of(plan)
    infinite = "required_effect", "required_trial_effect", "required_in_map_units", "efficiency"
    assert_has(rows["a"], dict.fromkeys(infinite, np.inf) | {"estimable": False, "power": None})
    assert_has(rows["any"], {"estimable": False, "required_trial_effect": np.inf})
    assert rows["b"]["estimable"]
    named = [note for note in plan.warnings if "cannot be estimated" in note]
    assert [note.split()[:2] for note in named] == [["Contrast", "'a'"], ["Contrast", "'any'"]]


def test_a_condition_in_fir_bins_has_the_peak_of_its_canonical_trial():
    row, of_a = plan_of(contrasts=["b", "a"], hrf="fir", fir_length=9).rows
    assert of_a["trial_peak"] == pytest.approx(PEAKS[0])
    design = ordinary_design(hrf="fir", fir_length=9)
    weights = np.array([[design.aliases["b"].get(name, 0) for name in design.names]])
    fit = planned_fit(weights, design)
    error = NOISE * PEAKS[1] * np.sqrt(fit.covariance[0, 0])
    assert_has(row, {"trial_peak": PEAKS[1], "trial_error": error, "dof": fit.dof})


def test_a_ready_design_without_a_tr_is_whitened_fully_and_has_no_minutes():
    path = write_tsv("ready.tsv", {"x": MATRIX[:, 0], "y": MATRIX[:, 1]})
    plan = plan_of_matrix(str(path), contrasts="d=0.3*x-0.1*y", trial_effect=0.9, between_sd=0.3)
    transformed = manual.cosine_transform(41) @ np.column_stack([MATRIX, np.ones(41)])
    covariance = linalg.inv(transformed.T / ar1_spectrum(RHO, 41) @ transformed)
    weights = np.array([0.3, -0.1, 0])
    peak = np.average(np.ptp(MATRIX, axis=0), weights=[3, 1])
    error = NOISE * peak * np.sqrt(weights @ covariance @ weights)
    assert_has(plan.rows[0], {"trial_peak": peak, "trial_error": error, "seconds_needed": None})
    assert plan.subjects == []
    assert plan.settings.runs[0].tr is None


def test_feats_convention_filters_the_drift_out_and_has_no_constant():
    rows = plan_of(convention="feat", dummy_scans=3).rows
    design = ordinary_design(dummy_scans=3)
    matrix = design.matrix[3:]
    efficiency = feat_efficiency(matrix[:, :2], T_ROWS, RHO, drift=matrix[:, 2:-1])
    critical = stats.t.isf(ALPHA, VOLUMES - 3 - 2)
    for index, row in enumerate(rows):
        expected = {
            "dof": VOLUMES - 3 - 2,
            "required_effect": critical * NOISE * efficiency.d[index],
            "trial_error": NOISE * mean_peak(T_ROWS[index]) * efficiency.error[index],
        }
        assert_has(row, expected)


def test_feat_counts_an_empty_column_and_one_that_is_only_called_drift():
    columns = {"x": MATRIX[:, 0], "drift_rate": MATRIX[:, 1], "empty": np.zeros(41)}
    path = write_tsv("ready.tsv", columns)
    (row,) = plan_of_matrix(str(path), contrasts="x", convention="feat").rows
    efficiency = feat_efficiency(np.column_stack([MATRIX, np.zeros(41)]), np.eye(1, 3), RHO)
    assert_has(row, {"dof": 41 - 3, "efficiency": efficiency.d[0]})


def write_feats_files(contrast_file, rows="1 0\n1 -1"):
    np.savetxt("run.mat", MATRIX, header="/NumWaves 2\n/NumPoints 41\n/Matrix", comments="")
    header = "/ContrastName1 first\n/ContrastName2 less\n/PPheights 0.37 1.9"
    Path(contrast_file).write_text(f"{header}\n/Matrix\n{rows}\n")


@pytest.mark.parametrize(("file", "given"), [("run.con", None), ("other.con", "other.con")])
def test_feats_heights_are_read_from_its_file_of_contrasts(file, given):
    write_feats_files(file)
    plan = plan_of_matrix("run.mat", design_contrasts=given, convention="feat")
    assert [row["height"] for row in plan.rows] == [0.37, 1.9]


def test_feats_heights_are_not_used_for_other_contrasts():
    write_feats_files("run.con")
    (row,) = plan_of_matrix("run.mat", contrasts="x=ev2", convention="feat").rows
    assert row["height"] == pytest.approx(feat_efficiency(MATRIX, np.eye(2)[1:], RHO).height[0])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_contrast_of_zeros_is_listed_as_not_estimable():
    write_feats_files("run.con", rows="1 0\n0 0")
    rows = plan_of_matrix("run.mat").rows
    assert [row["estimable"] for row in rows] == [True, False]
    assert rows[1]["trial_peak"] == 0


def test_a_plan_is_refused_if_no_contrast_has_its_conditions_in_the_run():
    too_late = Condition.of("c", [900.0], 1.0)
    events = events_file("late.tsv", [*CONDITIONS, too_late])
    with pytest.raises(InputError, match="no run has events of 'c'"):
        plan_of(events_files=events, contrasts="c")
