"""A run's clock, task and nuisance, as "Time" and "Events" in docs/inputs.md specify them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from nipype_dmopt.errors import ExitCode, StoppedEarly, TooFewVolumes, UnusableRun
from nipype_dmopt.io.afni import RunInFile
from nipype_dmopt.io.images.bold import open_bold, open_censored
from nipype_dmopt.io.stored.provenance import RunFacts, RunFiles
from nipype_dmopt.io.tables.censoring import RowSpan
from nipype_dmopt.model.events import ButterworthFilter
from nipype_dmopt.steps.runs.describe import describe
from nipype_dmopt.steps.runs.gather import GivenRun
from tests.helpers import write_tsv
from tests.reference import from_the_manual as manual

from .tiny_runs import (
    DURATION,
    TIMES,
    TR,
    VOLUMES,
    assert_says,
    events_table,
    options_of,
    refused,
    task_regressors,
    write_run,
)

EVENTS = events_table()
WAVES = np.random.default_rng(0).normal(3, 1, (3, VOLUMES))
SESSION = {"cond": [{"name": "go", "onset": [7, 40, 81], "duration": [2]}], "hpf": 90}


def given(events=EVENTS, **tables):
    """A run without an image. The `tables` are written, and named as in `RunFiles`."""
    paths = {name: str(write_tsv(f"{name}.tsv", table)) for name, table in tables.items()}
    if events is not None:
        paths["events"] = (str(write_tsv("events.tsv", events)),)
    return GivenRun(RunFiles(**paths), volumes=VOLUMES)


def in_a_cell(value):
    """One of MATLAB's cell arrays, with one entry."""
    cell = np.empty(1, object)
    cell[0] = value
    return cell


def described(source, bold=None, **options):
    return describe(source, bold, options_of(tr=TR, **options))


def test_a_run_has_the_clock_the_nuisance_and_the_facts_that_its_options_give():
    path, _ = write_run(".")
    source = given(confounds={"csf": WAVES[0], "flat": 2.0})
    options = options_of(slice_time_ref=0.3, high_pass=70, dummy_scans=2)
    run = describe(replace(source, volumes=5), open_bold(path), options)
    experiment = run.experiment
    assert experiment.tr == pytest.approx(TR)
    assert_allclose(experiment.frame_times, TR * (np.arange(VOLUMES) + 0.3), 1e-6)
    assert_array_equal(experiment.kept, np.arange(VOLUMES) >= 2)
    drift_names = [f"drift_{k}" for k in range(1, 5)]  # 2·97·1.7/70 is 4.7
    assert list(experiment.nuisance) == ["csf", *drift_names, "constant"]
    assert_array_equal(experiment.nuisance["constant"], np.ones(VOLUMES), strict=True)
    assert run.facts == RunFacts(
        tr=pytest.approx(TR),
        start_time=pytest.approx(0.3 * TR),
        high_pass=70,
        volumes=VOLUMES,
        confounds=["csf"],
        censored_volumes=[0, 1],
        tr_source="the header",
        start_time_source="--slice-time-ref",
    )
    assert list(run.confounds.columns) == ["csf", "flat"]
    (note,) = run.notes
    assert_says(note, path, "'flat'")


def test_every_readers_warnings_are_kept():
    path, _ = write_run(".")
    events = pd.concat([EVENTS, EVENTS[:1]]).assign(amplitude=2.0)
    displacement = 2.6 * (np.arange(VOLUMES) == 31)
    source = given(events, confounds={"framewise_displacement": displacement, "csf": WAVES[0]})
    bold = replace(open_bold(path), notes=["A note of the image."])
    options = options_of(tr=1.71, confound_columns="csf")
    notes = describe(source, bold, options).notes
    assert len(notes) == 5
    assert_says(" ".join(notes), "1.71 s", "of the image", "1 exact repeat", "'amplitude'")
    assert_says(" ".join(notes), f"{path}: the head moved by 2.6 mm")


def test_conditions_get_the_onset_shift_and_the_sidecars_filter():
    stated = {"High-pass cutoff (Hz)": 0.012, "Low-pass cutoff (Hz)": 0.09, "Filter order": 3}
    source = replace(given(), metadata={"SoftwareFilters": {"Bandpass filter": stated}})
    run = described(source, onset_shift=-1.9)
    assert len(run.experiment.conditions) == 2
    for condition in run.experiment.conditions:
        assert_allclose(condition.onsets, EVENTS.onset[EVENTS.trial_type == condition.name] - 1.9)
        assert condition.band == ButterworthFilter(0.012, 0.09, 3)
        assert condition.breaks is None


def test_joined_runs_meet_just_before_their_first_volumes_on_the_events_clock():
    source = replace(given(), metadata={"StartTime": 3.4 * TR})
    experiment = described(source, run_starts=(61, 29), high_pass=0, dummy_scans=1).experiment
    leads = TR * (3 + np.array([29, 61])) - experiment.conditions[0].breaks
    assert np.all((leads > 0) & (leads < 1e-3))
    assert np.flatnonzero(~experiment.kept).tolist() == [0, 29, 61]
    assert_array_equal(np.flatnonzero(experiment.nuisance["drift_1"]), np.arange(29, 61))


@pytest.mark.parametrize(
    ("place", "scans"), [(None, [3, 20, 41 + 8, 41 + 45]), (RunInFile(1, (50, 97)), [8, 45])]
)
def test_afnis_rows_are_those_of_the_joined_runs_unless_the_run_has_a_place(place, scans):
    Path("go.1D").write_text("3 20\n8 45\n")
    source = GivenRun(RunFiles(events=("go.1D",)), volumes=VOLUMES, place=place)
    (condition,) = described(source, run_starts=41, time_units="scans").experiment.conditions
    assert_allclose(condition.onsets, TR * np.array(scans))


def test_a_session_brings_its_own_high_pass_and_confounds():
    session = SESSION | {"regress": [{"name": "pulse", "val": WAVES[0]}]}
    run = described(replace(given(None), session=session), time_units="scans")
    assert_allclose(run.experiment.conditions[0].onsets, TR * np.array([7, 40, 81]))
    assert run.facts.high_pass == 90
    assert run.facts.confounds == ["pulse"]


@pytest.mark.parametrize(
    ("other", "nuisance"), [(WAVES[1], ["csf", "constant_"]), (5 - WAVES[0], ["csf"])]
)
def test_a_ready_design_gets_no_drift_and_only_the_columns_that_it_lacks(other, nuisance):
    design = {"task": WAVES[0], "constant": other}
    source = given(None, design=design, confounds={"copy": 2 * WAVES[0], "csf": WAVES[2]})
    run = described(replace(source, volumes=None))
    assert_allclose(pd.DataFrame(run.experiment.regressors), pd.DataFrame(design))
    assert list(run.experiment.nuisance) == nuisance
    assert run.facts.volumes == VOLUMES
    assert run.facts.high_pass == 0


def test_an_infusion_is_a_ramp_beside_polynomials_and_no_cosines():
    source = given(None, confounds={"cosine00": WAVES[0], "csf": WAVES[1]})
    run = described(source, infusion=(41, 33), infusion_delays=(6, 19), drift_order=2)
    (ramp,) = run.experiment.regressors.values()
    assert_allclose(ramp, np.interp(TIMES, [47, 80], [0, 1]), atol=1e-12)
    assert list(run.experiment.nuisance) == ["linear_drift", "drift_order_2", "csf", "constant"]
    assert run.facts.high_pass == 0
    cosines_note, one_run_note = run.notes
    assert_says(cosines_note, "The run", "cosine confounds")
    assert_says(one_run_note, "drug from a slow drift")


def test_without_an_infusion_the_tables_cosines_replace_ours():
    run = described(given(confounds={"cosine00": WAVES[0]}))
    assert list(run.experiment.nuisance) == ["cosine00", "constant"]
    assert run.notes == []


def test_the_drift_and_the_constant_leave_their_names_to_conditions():
    run = described(given(events_table(names=["drift_1", "constant"])))
    assert list(run.experiment.nuisance) == ["drift_1_", "drift_2", "constant_"]


@pytest.mark.parametrize(("span", "extra_rows", "first"), [(None, 3, 3), (RowSpan(5, 108), 11, 5)])
def test_a_longer_table_is_read_from_the_runs_first_volume(span, extra_rows, first):
    path, _ = write_run(".")
    column = np.random.default_rng(1).normal(size=VOLUMES + extra_rows)
    source = replace(given(confounds={"csf": column}), span=span, metadata={"ScanStart": 3.2 * TR})
    run = described(source, open_bold(path))
    assert_allclose(run.confounds.columns["csf"], column[first : first + VOLUMES])


def test_volumes_that_were_cut_from_the_image_are_censored_beside_the_tables_spikes():
    path, _ = write_run(".", volumes=VOLUMES - 2)
    np.savetxt("cut.txt", np.isin(np.arange(VOLUMES), [11, 50]), "%d")
    source = given(confounds={"framewise_displacement": 0.9 * (np.arange(VOLUMES) == 30)})
    bold = open_censored([path], "cut.txt")
    run = described(source, bold, fd_threshold=0.5, confound_strategy="none")
    assert run.facts.censored_volumes == [11, 30, 50]


def test_censoring_over_a_quarter_is_warned_of():
    source = replace(given(), volumes=96)
    assert described(source, dummy_scans=24).notes == []
    (note,) = described(source, dummy_scans=25).notes
    assert_says(note, "The run", "26% of the volumes")


@pytest.mark.parametrize(("share", "is_seen"), [(0.018, False), (0.022, True)])
def test_a_condition_counts_if_the_kept_volumes_see_a_fiftieth_of_a_trial(share, is_seen):
    lags = np.arange(0, 12, 0.01)
    trial = manual.regressor(manual.canonical_hrf(), ([0.0], [4.3]), lags)
    lag = lags[np.argmax(trial > share * trial.max())]
    late = {"onset": [TIMES[-4] - lag], "duration": 4.3, "trial_type": "late", "size": -3.7}
    events = pd.concat([EVENTS.assign(size=1.0), pd.DataFrame(late)])
    run = described(given(events), censor_last=3, amplitude_column="size")
    assert ("late" in [condition.name for condition in run.experiment.conditions]) == is_seen
    assert "late" in [condition.name for condition in run.declared_conditions]


def test_spms_modulator_loses_what_its_condition_explains_after_convolution():
    events = events_table(names="a")
    pmod = {"name": "gain", "param": WAVES[0, :16], "poly": 1}
    cells = {"names": "a", "onsets": events.onset.to_numpy(), "durations": DURATION}
    savemat("spm.mat", {name: in_a_cell(value) for name, value in cells.items()} | {"pmod": pmod})
    run = described(GivenRun(RunFiles(events=("spm.mat",)), volumes=VOLUMES))
    amplitudes = run.experiment.conditions[1].amplitudes
    trials = task_regressors(events.assign(trial_type=np.arange(16)))
    assert np.ptp(amplitudes) > 1
    assert trials.sum(axis=1) @ trials @ amplitudes == pytest.approx(0, abs=1e-5)


def test_a_run_whose_events_cannot_be_seen_is_refused_for_its_own_cause():
    with refused("The run", "all of its events are censored", kind=UnusableRun):
        described(given(EVENTS[-1:]), censor_last=20)
    with refused("events.tsv", "no events that fall within the scan", "Leave this run out."):
        described(given(EVENTS[:1].assign(onset=-80.0)))
    with refused("nothing to model"):
        described(given(EVENTS.assign(amplitude=0.0)))


def test_onsets_are_judged_against_the_scans_end_on_their_own_clock():
    late = pd.DataFrame({"onset": TR * np.array([99.5, 101.0, 122.5]), "duration": 1.0})
    source = replace(given(late), metadata={"StartTime": 3.4 * TR})
    with refused("2 of 3 events", "170 s", "100 volumes", "another has 123", kind=StoppedEarly):
        describe(source, None, options_of(tr=TR), longest=120)


@pytest.mark.parametrize(
    ("factor", "units", "guess"), [(1 / TR, "secs", "like scans"), (1, "scans", "like seconds")]
)
def test_onsets_in_the_other_unit_are_warned_of(factor, units, guess):
    (note,) = described(given(EVENTS.assign(onset=factor * EVENTS.onset)), time_units=units).notes
    assert_says(note, guess)


@pytest.mark.parametrize(("duration", "n_notes"), [(164.0, 0), (166.0, 1)])
def test_an_event_that_outlasts_the_scan_of_165_seconds_is_warned_of(duration, n_notes):
    assert len(described(given(EVENTS[:1].assign(duration=duration))).notes) == n_notes


@pytest.mark.parametrize(
    ("column", "n_finite"), [(WAVES[0, :-2], 95), (np.append(WAVES[0, 1:], np.nan), 96)]
)
def test_a_ready_column_needs_a_finite_value_for_each_volume(column, n_finite):
    source = replace(given(None), session=SESSION | {"regress": [{"name": "pulse", "val": column}]})
    with refused("The run's description", "'pulse'", f"{n_finite} finite values", "97 volumes"):
        described(source)


def test_a_run_needs_a_length_within_the_limits():
    source = given()
    with refused("Give the run's length", "--volumes", code=ExitCode.USAGE):
        described(replace(source, volumes=None))
    with refused("The run has one volume", kind=TooFewVolumes):
        described(replace(source, volumes=1))
    with refused("The run", "volumes", "50,000"):
        described(replace(source, volumes=50_001))
    with refused("--run-starts has 97", "only 97 volumes", code=ExitCode.USAGE):
        described(source, run_starts=(20, 97))


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({}, ["Say what happened", "events or a design."]),
        ({"infusion": (41, 33), "onset_shift": 2}, ["--onset-shift needs events."]),
        ({"infusion": (41, 33), "response_time": "rt"}, ["--response-time", "The infusion"]),
    ],
)
def test_what_needs_events_is_refused_without_them(options, phrases):
    with refused(*phrases, code=ExitCode.USAGE):
        described(given(None), **options)


def test_an_infusion_is_refused_beside_any_other_task():
    design = given(None, design={"task": WAVES[0]})
    for source in given(), design, replace(given(None), session=SESSION):
        with refused("Give either an infusion or events", code=ExitCode.USAGE):
            described(source, infusion=(41, 33))
