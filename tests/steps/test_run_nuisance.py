"""A run's confounds, censoring and drift, as "Confounds" in docs/inputs.md specifies them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import ExitCode, TooFewVolumes, UnusableRun
from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.io.tables.censoring import RowSpan
from nipype_dmopt.io.tables.confounds import Confounds
from nipype_dmopt.io.tables.events import Timing
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.first_level import ConfoundOptions, TimingOptions
from nipype_dmopt.steps.runs import nuisance
from nipype_dmopt.steps.runs.gather import GivenRun
from tests.helpers import write_tsv

from .tiny_runs import assert_says, refused

VOLUMES = 23
SPAN = RowSpan(4, 31)  # the tables have other runs' rows too
ROWS = slice(4, 27)
WAVES = np.random.default_rng(0).normal(3, 1, (5, VOLUMES))
CSF = np.random.default_rng(1).normal(size=31)
# In FSL's order: three rotations in radians, then three translations. The head shifts at row 13.
MOTION = np.random.default_rng(2).normal(0, 2e-4, (31, 6))
MOTION[13:, 4] += 0.9


def marking(*volumes, count=VOLUMES):
    return np.isin(np.arange(count), volumes)


def confounds_of(files, **options):
    return nuisance.read_run_confounds(GivenRun(files), VOLUMES, ConfoundOptions(**options), SPAN)


@pytest.mark.parametrize("has_table", [False, True])
def test_realignment_parameters_are_added_and_give_the_displacement(has_table):
    np.savetxt("motion.par", MOTION)
    table = str(write_tsv("table.tsv", {"csf": CSF})) if has_table else None
    confounds = confounds_of(
        RunFiles(confounds=table, realignment="motion.par"), motion_format="spm"
    )
    names = [f"Realign{number}" for number in range(1, 7)]
    assert list(confounds.columns) == ["csf"] * has_table + names
    assert_allclose([confounds.columns[name] for name in names], MOTION[ROWS].T)
    # Read as SPM's despite the file's name, the shift is a rotation of a head of 50 mm.
    steps = np.abs(np.diff(MOTION[ROWS], axis=0)) @ [1, 1, 1, 50, 50, 50]
    assert_allclose(confounds.displacement[1:], steps)


def test_realignment_parameters_are_enough_to_censor_by_beside_a_file_of_outliers():
    np.savetxt("motion.par", MOTION)
    np.savetxt("outliers.txt", marking(2, 21, count=31), "%d")
    files = RunFiles(realignment="motion.par", outliers="outliers.txt")
    confounds = confounds_of(files, fd_threshold=0.6)
    assert_array_equal(confounds.spikes, marking(13 - 4, 21 - 4))
    assert len(confounds.columns) == 6


def test_a_tables_own_displacement_wins_over_that_of_realignment_parameters():
    np.savetxt("motion.par", MOTION)
    table = write_tsv("table.tsv", {"framewise_displacement": np.abs(CSF)})
    confounds = confounds_of(RunFiles(confounds=str(table), realignment="motion.par"))
    assert_allclose(confounds.displacement, np.abs(CSF[ROWS]))


def test_the_table_beside_a_run_is_used_and_named_only_if_confounds_are_asked_for(tmp_path):
    bold = str(tmp_path / "sub-1_task-x_desc-preproc_bold.nii")
    table = write_tsv("sub-1_task-x_desc-confounds_timeseries.tsv", {"csf": CSF, "other": CSF**2})
    np.savetxt("motion.par", MOTION)
    assert confounds_of(RunFiles(bold=(bold,))).columns == {}
    files = RunFiles(bold=(bold,), realignment="motion.par")
    confounds = confounds_of(files, confound_columns="csf")
    assert "other" not in confounds.columns
    assert_allclose(confounds.columns["csf"], CSF[ROWS])
    (note,) = confounds.notes
    assert_says(note, bold, table)


@pytest.mark.parametrize(("bold", "names"), [(("a.nii", "b.nii"), ["but 'a.nii' has"]), (None, [])])
def test_censoring_without_any_table_is_refused(bold, names):
    with refused(*names, "no confounds file", "Give one.", code=ExitCode.MISSING_INPUT):
        confounds_of(RunFiles(bold=bold), fd_threshold=0.5)


def test_columns_of_no_interest_come_first_under_names_that_differ_and_spikes_censor():
    columns = {"task": WAVES[0], "pulse": WAVES[1], "scrub": 1.0 * marking(3)}
    timing = Timing("", [Condition.of("go", [1.0])], columns, of_interest=["task"])
    confounds = Confounds(spikes=marking(20), unsteady=marking())
    confounds.columns = {
        "go": WAVES[2],
        "task": WAVES[3],
        "outlier": 1.0 * marking(8),
        "pair": 1.0 * marking(5, 6),
        "doubled": 2.0 * marking(11),
    }
    taken = nuisance.take_confound_columns(timing, confounds)
    assert list(taken) == ["pulse", "go_", "task_", "pair", "doubled"]
    assert_array_equal([taken["pulse"], taken["go_"], taken["task_"]], WAVES[1:4])
    assert_array_equal(confounds.spikes, marking(3, 8, 20))


@pytest.mark.parametrize(
    ("options", "starts", "censored"),
    [
        ({}, [0], [4, 7]),
        ({"censor_before": 1, "censor_after": 2}, [0], [4, 6, 7, 8, 9]),
        ({"dummy_scans": 2, "censor_last": 3}, [0], [0, 1, 4, 7, 20, 21, 22]),
        ({"dummy_scans": 2, "censor_last": 1}, [0, 13], [0, 1, 4, 7, 12, 13, 14, 22]),
    ],
)
def test_spikes_take_their_neighbours_and_each_joined_run_loses_its_ends(options, starts, censored):
    confounds = Confounds(spikes=marking(7), unsteady=marking(4))
    kept = nuisance.kept_volumes(confounds, ConfoundOptions(**options), starts)
    assert_array_equal(kept, ~marking(*censored))


@pytest.mark.parametrize(
    ("asked", "column", "of_timing", "period"),
    [
        (6.0, "cosine00", 90, 6.0),  # four TRs
        (0.0, "csf", 90, 0),
        (None, "cosine00", 90, 0),
        (None, "csf", 90, 90),
        (None, "csf", 0, 0),
        (None, "csf", None, 128),
    ],
)
def test_the_high_pass_is_the_users_else_the_confounds_else_the_timings(
    asked, column, of_timing, period
):
    confounds = Confounds(marking(), marking(), {column: WAVES[0]})
    timing = Timing("", high_pass=of_timing)
    options = TimingOptions(high_pass=asked)
    assert nuisance.high_pass_period(options, timing, confounds, 1.5) == period


def test_a_high_pass_of_under_four_trs_is_refused():
    options = TimingOptions(high_pass=5.9)
    with refused("--high-pass 5.9", "Give a period in seconds", code=ExitCode.USAGE):
        nuisance.high_pass_period(options, Timing(""), Confounds.none(VOLUMES), 1.5)


def test_confounds_are_centred_on_the_kept_volumes_and_dropped_if_they_add_nothing():
    kept = ~marking(0, 9)
    confounds = {
        "drift_1": WAVES[0],
        "PBX_": 3 * WAVES[1] + 2,  # the ready design has it, and had its name
        "slow": WAVES[2] - WAVES[3],
        "censored": 5.0 * marking(0, 9),
    }
    drift = {"drift_1": WAVES[2], "drift_2": WAVES[3], "drift_3": WAVES[1]}
    notes = []
    columns = nuisance.useful_nuisance(confounds, drift, {"drift_2": WAVES[1]}, kept, "Run", notes)
    assert list(columns) == ["drift_1", "drift_1_", "drift_2_"]
    assert_allclose(columns["drift_1"], WAVES[0] - WAVES[0, kept].mean())
    assert_array_equal([columns["drift_1_"], columns["drift_2_"]], WAVES[2:4])
    (note,) = notes
    assert_says(note, "Run", "confounds 'PBX', 'slow', 'censored'.")


@pytest.mark.parametrize(("volumes", "kind"), [(8, TooFewVolumes), (11, UnusableRun)])
def test_the_nuisance_must_leave_over_three_usable_volumes(volumes, kind):
    def useful(n_volumes, n_kept):
        confounds = dict(zip("ab", WAVES[:2, :n_volumes], strict=True))
        drift = dict(zip("xyz", WAVES[2:, :n_volumes], strict=True))
        kept = np.arange(n_volumes) < n_kept
        return nuisance.useful_nuisance(confounds, drift, {}, kept, "Run", [])

    assert len(useful(volumes + 1, 9)) == 5
    counts = f"8 usable volumes of {volumes}", "2 confound and 3 drift"
    with refused(*counts, "--high-pass", "less censoring.", kind=kind):
        useful(volumes, 8)


@pytest.mark.parametrize(
    ("regressors", "is_lacking"),
    [
        ({}, True),
        ({"a": WAVES[0], "b": 7 - 2 * WAVES[0]}, False),
        ({"a": 1.0 * ~marking(5)}, False),  # only a censored volume differs
        ({"a": 1 + 1e-4 * marking(6)}, True),
    ],
)
def test_a_constant_is_lacking_unless_a_mixture_of_regressors_is_one(regressors, is_lacking):
    assert nuisance.lacks_constant(regressors, ~marking(5)) is is_lacking
