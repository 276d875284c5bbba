"""When volumes were sampled, and which unit onsets are in."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.datasets import z_of
from tests.helpers import (
    Study,
    assert_same,
    prepare,
    read_tsv,
    statmap,
    succeed,
    write_image,
    write_tsv,
)


@pytest.mark.parametrize(
    ("sidecar", "start"),
    [
        ({"RepetitionTime": 2, "DelayTime": 1.5}, 0.25),
        ({"RepetitionTime": 2, "SliceTiming": [0, 0.4, 0.2, 0.6] * 2}, 0.4),
        ({"RepetitionTime": 2, "SliceTiming": [0, 1, 0.5, 1.49]}, 1),
        ({"RepetitionTime": 2, "AcquisitionDuration": 200}, 1),
        ({"RepetitionTime": 2, "DelayTime": 1.5, "StartTime": 0.1}, 0.1),
        ({"VolumeTiming": list(range(0, 200, 2)), "FrameAcquisitionDuration": 0.8}, 0.4),
        ({"VolumeTiming": list(range(0, 200, 2))}, 1),
    ],
)
def test_the_sampling_time(study, sidecar, start):
    Path("bold1.json").write_text(json.dumps(sidecar))
    (run,) = prepare({"bold_files": study.bold, "events_files": study.events})
    assert_same(run.experiment.frame_times, start + 2 * np.arange(100), 1e-9)
    assert not run.notes


def test_uneven_volumes_are_refused(study):
    Path("bold1.json").write_text(json.dumps({"VolumeTiming": [0, *range(5, 203, 2)]}))
    study.refuses("steps of 2 to 5 s", flags=["--tr", 2])


def test_fit_inherits_sidecars_as_the_app_does_and_says_so(dataset):
    study = dataset.add("sub-01_task-x")
    (bold,) = dataset.derived.rglob("*bold.nii.gz")
    write_image(bold, study.data[0], 1.0)
    (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2, "DelayTime": 1}')
    (dataset.raw / "task-y_bold.json").write_text('{"RepetitionTime": 3}')
    expected, study.bold = study.z("--slice-time-ref", 0.25), [bold]
    for command in (study.command(), dataset.command()):
        said = succeed(*command).out
        assert "TR: 2 s, from the sidecar" in said and "at 0.5 s" in said and "DelayTime" in said
    assert_same(statmap("out", "a"), expected)
    assert_same(z_of("sub-01_task-x_space-MNI305"), expected)


def test_the_lowest_folder_wins(dataset):
    study = dataset.add("sub-01_task-x_acq-a_run-1", events="sub-01_task-x")
    shutil.copy(Study(seed=9).events[0], dataset.raw / "task-x_acq-a_run-1_events.tsv")
    (dataset.raw / "task-x_acq-a_run-1_bold.json").write_text('{"RepetitionTime": 3}')
    (dataset.raw / "sub-01/sub-01_task-x_bold.json").write_text('{"RepetitionTime": 2}')
    succeed(*dataset.command())
    assert_same(z_of("sub-01_task-x_acq-a_space-MNI305"), study.z())


@pytest.mark.parametrize(
    ("seconds", "tr", "unit"), [(2, 2, "scans"), (0.8, 0.8, "scans"), (60, 2, "minutes")]
)
def test_onsets_in_another_unit(study, seconds, tr, unit):
    table = read_tsv(study.events[0])
    write_tsv(study.events[0], table.assign(onset=table.onset * tr / 2 / seconds))
    assert f"look like {unit}" in study.fit("--tr", tr)


def test_units_that_pass_the_end_of_the_scan_and_durations_in_milliseconds(study):
    table = read_tsv(study.events[0])
    assert "Leave out --time-units" in study.fit("--time-units", "scans")
    write_tsv(study.events[0], table.assign(onset=table.onset * 1e4))
    study.refuses("tenths of a millisecond")
    write_tsv(study.events[0], table.assign(duration=100))
    assert "not milliseconds" in study.fit()


def test_onset_shift(study):
    expected, table = study.z(), read_tsv(study.events[0])
    write_tsv(study.events[0], table.assign(onset=table.onset - 6))
    assert_same(study.z("--onset-shift", 6), expected)


def test_volumes_in_the_order_of_a_glob(study):
    for index, volume in enumerate(nib.four_to_three(nib.load(study.bold[0]))):
        volume.to_filename(f"vol{index}.nii")
    study.bold = sorted(map(str, Path().glob("vol*")))
    study.refuses("do not rise", flags=["--tr", 2])
