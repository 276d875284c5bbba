"""The study's table, against "The study" in docs/reports.md."""

from dataclasses import replace

import numpy as np
import pytest

from nipype_dmopt.io.stored.provenance import RunFacts, RunFiles, Settings
from nipype_dmopt.io.stored.summaries import ContrastResult, Delay, FirstLevelSummary, Quality
from nipype_dmopt.measures.overview import Overview, plain_number
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions


def contrast_of(name, required, kind="t"):
    return ContrastResult(
        name=name,
        rows=({name: 1.0},),
        kind=kind,
        run_weights=None,
        label=name,
        rank=1,
        dof=90,
        peak_z=5.0,
        median_required=required,
    )


def run_of(volumes, censored):
    return RunFacts(2.0, 1.0, 128.0, volumes, [], list(range(censored)))


def subject_with(
    runs=3,
    volumes=200,
    censored=6,
    motion=0.13,
    noise=0.9,
    delay=0.25,
    required=0.7,
    voxels=5000,
    warnings=(),
    scaling="percent",
):
    """A subject whose runs are alike, and so are stored as one."""
    contrasts = []
    if required:
        contrasts.append(contrast_of("go", required))
    return FirstLevelSummary(
        settings=Settings(
            OptionsInForce(DataOptions(scaling=scaling)), [run_of(volumes, censored)]
        ),
        inputs=(RunFiles(),) * runs,
        contrasts=contrasts,
        delay=Delay(40, delay, None),
        quality=Quality(noise, 0.3, motion),
        voxels=voxels,
        extension=".nii.gz",
        warnings=warnings,
    )


def study_of(*subjects, usual=0):
    """These subjects, and after them some `usual` ones."""
    everyone = [*subjects, *[subject_with()] * usual]
    return Overview({f"sub-{number}": subject for number, subject in enumerate(everyone, 1)})


@pytest.mark.parametrize(
    ("figure", "unmarked", "marked", "phrase"),
    [
        ("volumes", [161, 900], 159, "few volumes"),
        ("censored", [21, 0], 22, "many censored volumes"),
        ("motion", [0.259, 0.001], 0.261, "much motion"),
        ("noise", [1.25], 1.27, "much noise"),
        ("noise", [0.65], 0.64, "oddly little noise"),
        ("delay", [1.74], 1.75, "a late response"),
        ("delay", [-1.24], -1.25, "an early response"),
        ("delay", [], None, "no clear response"),
        ("required", [0.97, 0.01], 0.99, "a large required effect"),
        ("required", [], None, "no contrast 'go'"),
        ("voxels", [5740], 5760, "a large mask"),
        ("voxels", [4350], 4340, "a small mask"),
    ],
)
def test_a_value_is_marked_from_the_least_departure_that_matters(figure, unmarked, marked, phrase):
    subjects = [subject_with(**{figure: value}) for value in [marked, *unmarked]]
    overview = study_of(*subjects, usual=9)
    assert overview.matters(0) == phrase
    assert np.argwhere(overview.marked)[:, 0].tolist() == [0]


def test_one_run_fewer_is_marked_and_one_more_is_not():
    overview = study_of(subject_with(runs=2, volumes=300), subject_with(runs=4), usual=9)
    assert [overview.matters(0), overview.matters(1)] == ["few runs", ""]


def test_a_subjects_row_sums_up_their_runs():
    notes = ["Left out run 3.", "It has gaps.", "Skipped the contrast stop."]
    unlike_runs = Settings(OptionsInForce(DataOptions()), [run_of(310, 9), run_of(330, 7)])
    subject = subject_with(runs=2, motion=0.17, noise=1.1, delay=-0.4, warnings=notes)
    first, second, *_ = study_of(replace(subject, settings=unlike_runs), usual=4).records()
    assert first == {
        "participant_id": "sub-1",
        "runs": 2,
        "volumes": 640,
        "censored_percent": pytest.approx(2.5),
        "motion": 0.17,
        "noise": 1.1,
        "delay": -0.4,
        "required_go": 0.7,
        "locations": 5000,
        "censored_volumes": 16,
        "warnings": 3,
        "left_out": "Left out run 3. Skipped the contrast stop.",
        "stands_out_for": "few runs, a rare warning",
        "rare_warnings": " ".join(notes),
    }
    assert [second["volumes"], second["censored_volumes"]] == [600, 18]
    assert [second["left_out"], second["stands_out_for"], second["rare_warnings"]] == [None] * 3


@pytest.mark.parametrize(("scaling", "unit"), [("percent", "%"), ("none", "data units")])
def test_the_headings_give_the_units(scaling, unit):
    overview = study_of(subject_with(scaling=scaling))
    assert [metric.heading for metric in overview.measures] == [
        "Runs",
        "Volumes",
        "Censored (%)",
        "Mean motion (mm)",
        f"Noise SD ({unit})",
        "Response delay (s)",
        "Required effect: go",
        "Locations",
    ]


def test_motion_has_a_column_only_if_someone_has_it():
    from_an_earlier_release = replace(subject_with(), quality=None, delay=None)
    record = study_of(from_an_earlier_release, usual=1).records()[0]
    assert [record["motion"], record["noise"], record["delay"]] == [None] * 3
    assert "motion" not in study_of(from_an_earlier_release, subject_with(motion=None)).records()[0]


def test_required_effects_are_of_the_three_t_contrasts_that_most_subjects_have():
    required = {"rare": 0.2, "a": 0.3, "b": 0.5, "c": 0.7}
    subjects = []
    for names in (["rare", "a", "b", "c"], ["c", "b", "a"], ["b", "c"], ["c"]):
        contrasts = [contrast_of(name, required[name]) for name in names]
        subjects.append(replace(subject_with(), contrasts=[contrast_of("any", 9, "F"), *contrasts]))
    record = study_of(*subjects).records()[2]
    cells = [(name, value) for name, value in record.items() if name.startswith("required")]
    assert cells == [("required_c", 0.7), ("required_b", 0.5), ("required_a", None)]


def test_the_worst_subjects_and_their_worst_matters_come_first():
    overview = study_of(
        subject_with(delay=1.6),  # 0.9 of the limit, which counts for nothing
        subject_with(warnings=["It has gaps."]),
        subject_with(delay=1.9, censored=26),  # 1.1 and 1.25 of the limits
        subject_with(delay=-2.75, censored=26),  # −2 and 1.25
        subject_with(delay=1.9, warnings=["It is a copy."]),  # 1.1, and a half for the warning
        usual=15,
    )
    assert overview.order == [3, 4, 2, 1, 0, *range(5, 20)]
    assert overview.matters(2) == "many censored volumes, a late response"
    assert overview.matters(3) == "an early response, many censored volumes"


def test_a_table_shows_whole_numbers_without_a_point():
    shown = [repr(plain_number(value)) for value in np.array([3.0, -2.5, np.nan])]
    assert shown == ["3", "-2.5", "None"]
