"""Other packages' timing files."""

from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt import InputError
from tests.helpers import Study, assert_same, prepare


def read(text, name="go.1D", **options):
    Path(name).write_text(text)
    (run,) = prepare({"events_files": name, "tr": 2.0, "n_volumes": 100, **options})
    return {
        c.name: np.column_stack([c.onsets, c.durations, c.amplitudes]).tolist()
        for c in run.experiment.conditions
    }


@pytest.mark.parametrize(
    ("text", "name", "options", "expected"),
    [
        ("20 90 170", "go.1D", {}, [[20, 0, 1], [90, 0, 1], [170, 0, 1]]),
        ("20 90 170", "go.txt", {"timing_format": "fsl"}, [[20, 90, 170]]),
        (
            "20 90",
            "go.txt",
            {"timing_format": "afni", "event_duration": 5},
            [[20, 5, 1], [90, 5, 1]],
        ),
        ("20 10 1\n90 10 1", "go.1D", {}, [[20, 10, 1], [90, 10, 1]]),
        ("0 0.5 1", "go.txt", {}, [[0, 0.5, 1]]),
        ("# times\n20 *", "go.txt", {}, [[20, 0, 1]]),
        ("20*2:4 90*3:5", "go.txt", {}, [[20, 4, 2], [90, 5, 3]]),
        ("20\n90\n", "go.1D", {}, [[20, 0, 1], [90, 0, 1]]),
        ("0 0 20 1 rest\n20 1 4 1 go\n90 1 4 2 go", "x.par", {}, [[20, 4, 1], [90, 4, 2]]),
    ],
)
def test_readings(text, name, options, expected):
    assert read(text, name, **options) == {"go": expected}


def test_afnis_amplitudes_as_modulators():
    conditions = read("20*1,0 90*3,0 150*2,3", timing_format="afni-am2")
    assert list(conditions) == ["go", "go_x_amplitude1", "go_x_amplitude2"]
    assert_same(np.array([*conditions.values()])[:, :, 2], [[1, 1, 1], [-1, 1, 0], [-1, -1, 2]])


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("20 90 170", "go.txt", "--timing-format fsl or afni"),
        ("20*1,2 90*3,4", "go.1D", "afni-am2"),
        ("20 50 *\n30 90", "go.1D", "for 2 runs"),
        ("20 50 80\n30 90 120", "go.1D", "for 2 runs"),
        ("0\n1\n" * 50, "go.1D", "one value a volume"),
        ("FileVersion: 2\nResolutionOfTime: msec", "x.prt", "BrainVoyager"),
        ("*** Header Start ***\nVersionPersist: 1", "x.txt", "E-Prime"),
        ("Scenario - x\nLogfile written", "x.log", "Presentation"),
        ("key.rt,psychopyVersion\n1,2", "x.csv", "PsychoPy"),
    ],
)
def test_what_is_not_read_is_named(text, name, cause):
    with pytest.raises(InputError, match=cause):
        read(text, name)


def test_a_row_a_run():
    study = Study(runs=2)
    expected = study.z()
    for index, name in enumerate("ab"):
        rows = (" ".join(f"{t}:1" for t in run[index].onsets) for run in study.conditions)
        Path(f"{name}.1D").write_text("\n".join(rows))
    Path("never.1D").write_text("*\n* *\n")
    study.events = ["a.1D", "b.1D", "never.1D"]
    assert "no events of 'never'" in study.fit()
    assert_same(study.z(), expected)


def onsets_of(text, runs=2, name="go.1D", **options):
    """Each run's conditions, in runs of 200 s."""
    Path(name).write_text(text)
    study = Study(runs)
    Path("other.1D").write_text("50 90\n" * runs)
    values = {"bold_files": study.bold, "events_files": [[name, "other.1D"]], **options}
    prepared = prepare(values)
    return [{c.name: c for c in run.experiment.conditions} for run in prepared], str(
        prepared[0].notes
    )


@pytest.mark.parametrize(
    "text",
    [
        "90 10 40\n70 20 30\n",
        "10\n40\n90\n220\n270\n230\n",
        "10 40 90 220 230 270\n",
        "10 40 90\n220 230 270\n",
        "-4 10 40 90\n-1 20 30 70\n",
    ],
)
def test_afnis_unsorted_global_and_negative_times(text):
    runs, said = onsets_of(text)
    assert [run["go"].onsets.tolist() for run in runs] == [[10, 40, 90], [20, 30, 70]]
    assert ("global" in said, "1 negative time" in said) == ("220" in text, "-4" in text)


def test_afnis_modulators_are_centred_over_all_runs():
    runs, _ = onsets_of("10*1 40*3\n20*5 70*7\n", timing_format="afni-am2")
    assert [run["go_x_amplitude1"].amplitudes.tolist() for run in runs] == [[-3, -1], [1, 3]]


def test_an_unsorted_row_of_three_is_afnis_or_else_named():
    for name, onsets in {"go.1D": [10, 40, 90], "go.txt": [90]}.items():
        Path(name).write_text("90 10 40\n")
        (run,) = prepare({"events_files": name, "tr": 2.0, "n_volumes": 100})
        assert run.experiment.conditions[0].onsets.tolist() == onsets
    assert "--timing-format afni" in str(run.notes)
