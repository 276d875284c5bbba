"""A study's shapes, from summaries made by hand, against the model of subjects' shapes."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.io.stored.records import read_record, write_record
from nipype_dmopt.io.stored.shapes import Member, RunShapes, Shape, SubjectSummary
from nipype_dmopt.methods.adaptive.condition_lags import ConditionLag
from nipype_dmopt.methods.adaptive.one_shape import prior_around, prior_within
from nipype_dmopt.methods.adaptive.reduction import Amplitude, shape_basis
from nipype_dmopt.methods.adaptive.study import SubjectShapes, groups_differ, subject_warps
from nipype_dmopt.model import library
from nipype_dmopt.options.adaptive import AdaptiveOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.steps.adaptive.curves import learned_curve
from nipype_dmopt.steps.adaptive.study import learn_study

from .runs_to_learn_from import assert_alike, assert_same_curve, true_hrf
from .tiny_runs import assert_says

LEARNING = LearningOptions(shape_before=4.3, shape_length=24.71, parcels="/parcels.nii")
ADAPTIVE = AdaptiveOptions(shape_prior="plausible", bootstrap=13, seed=5)
BASIS = shape_basis([], LEARNING)
AMPLITUDES = [Amplitude(("a",), 1.3), Amplitude(("b",), 3.1), Amplitude(("c",), 9.5)]
DURATION = 3.1  # their median
PRIOR = prior_within(BASIS, DURATION)
SILENT = None  # in place of a delay


def scores_around(delay, log_width=0.0, sd=0.45, forms=library.HAS_USUAL_TAIL):
    """Return twice a normal log likelihood of the delay and the width: delays × forms."""
    if delay is SILENT:
        return np.zeros(PRIOR.shape)
    of_delays = ((library.DELAYS[:, None] - delay) / sd) ** 2
    of_forms = ((library.FORM_LOG_WIDTHS - log_width) / 0.13) ** 2 + 30 * ~forms
    return -of_delays - of_forms


@dataclass
class Subject:
    """`delays` are those of the whole, labelled 0, and of any parcels."""

    delays: dict
    group: str = ""
    log_factor: float = 7.3
    form: dict = field(default_factory=dict)
    fields: dict = field(default_factory=dict)

    def scores(self, label):
        return scores_around(self.delays[label], **self.form)

    def evidence(self, label):
        if self.delays[label] is SILENT:
            return -0.9
        return self.log_factor / (1 + label / 10)

    def summary(self, number):
        labels = list(self.delays)
        plain = SubjectSummary(
            labels=labels,
            chi_squared=np.array([self.scores(label) for label in labels]),
            log_factors=[self.evidence(label) for label in labels],
            voxels=[10 + number + label for label in labels],
            instant=0,
            lags=[],
            gram=np.eye(library.CURVES),
            amplitudes=AMPLITUDES,
            fingerprints=[f"print{number}"],
            inputs=[RunFiles((f"{number}-{run}.nii", "second.nii")) for run in "xy"],
            data=DataOptions(),
            notes=[],
        )
        return replace(plain, **self.fields)


def learn(subjects, folder=Path()):
    """Return a study's files, and the content of its shape.json."""
    paths = []
    for number, subject in enumerate(subjects):
        paths.append(write_record(folder / f"{number}.npz", subject.summary(number)))
    labels = [f"s{number}" for number in range(len(subjects))]
    groups = [subject.group for subject in subjects if subject.group]
    options = OptionsInForce(LEARNING, replace(ADAPTIVE, shape_prior="auto"))
    files = learn_study(paths, labels, groups, options, folder)
    return files, read_record(files.shape_file, Shape)


def shapes_of(subjects, label=0, centre=None):
    """Return what the `subjects` who have a part say of it, or else the `centre`."""
    having = [subject for subject in subjects if label in subject.delays]
    scores = np.array([subject.scores(label) for subject in having])
    log_factors = np.array([subject.evidence(label) for subject in having])
    prior = prior_around(centre.mean, PRIOR) if centre else PRIOR
    return SubjectShapes.learn(scores, log_factors, prior) or centre


def assert_describes(curve, subjects, label=0, centre=None):
    estimate = shapes_of(subjects, label, centre).shape(BASIS, DURATION)
    log_factor = sum(subject.evidence(label) for subject in subjects if label in subject.delays)
    expected = learned_curve(estimate, BASIS, DURATION, ADAPTIVE)
    expected = replace(expected, evidence_z=np.sqrt(2 * log_factor), voxels=curve.voxels)
    assert_same_curve(curve, expected)


def samples_of(shapes, times):
    return BASIS.response.curve(times) @ shapes.shape(BASIS, DURATION).coefficients


SUBJECTS = [
    Subject({0: -0.6, 3: 0.4, 9: SILENT}, "young", 7.3, {"log_width": 0.11}),
    Subject({0: 1.3, 3: 2.2}, "old", 2.9),
    Subject({0: -0.2, 9: SILENT}, "young", 1.1, {"log_width": -0.07}),
    Subject({0: 0.1, 3: 1.1, 9: SILENT}, "young", 4.7),
    Subject({0: 0.8, 3: 1.9}, "old", 5.9, {"log_width": 0.2}),
]


def in_group(subjects, group):
    return [subject for subject in subjects if subject.group == group]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return learn(SUBJECTS, tmp_path_factory.mktemp("study"))


def test_the_shapes_of_groups_and_parcels_are_shrunk_towards_the_studys(study):
    _, shape = study
    assert_describes(shape, SUBJECTS)
    assert shape.voxels == 10 + 11 + 12 + 13 + 14
    centre = shapes_of(SUBJECTS)
    assert list(shape.study.groups) == ["young", "old"]
    for group, curve in shape.study.groups.items():
        assert_describes(curve, in_group(SUBJECTS, group), centre=centre)

    assert list(shape.parcels) == [3, 9]
    assert_describes(shape.parcels[3], SUBJECTS, 3, centre)
    assert shape.parcels[3].voxels == 13 + 14 + 16 + 17
    silent = shape.parcels[9]
    assert_allclose(silent.response, shape.response)
    assert silent.evidence_z == pytest.approx(-np.sqrt(2 * 3 * 0.9))
    assert_says(silent.reason, "z = -2.3", "keeps the common shape")
    assert_says(shape.warnings[0], "1 of 2 parcels")


def test_the_file_says_how_and_from_what_the_shape_was_learned(study):
    files, shape = study
    assert shape.inference == "other subjects"
    assert shape.whole_trial is False
    assert shape.trial_duration == DURATION
    assert_allclose(shape.times, np.linspace(-4.3, 24.71, 291), atol=1e-6)
    assert_allclose(shape.canonical, true_hrf(shape.times), atol=1e-6)
    assert shape.settings.stored() == OptionsInForce(LEARNING, ADAPTIVE).values()
    sources = [f"{number}-{run}.nii" for number in range(5) for run in "xy"]
    assert shape.learned_from == sources
    assert [run.bold[0] for run in shape.inputs] == sources
    assert files.warnings == shape.warnings
    assert files.local_files == []


def test_each_subject_is_described_by_their_own_data(study):
    _, shape = study
    warps = subject_warps(np.array([subject.scores(0) for subject in SUBJECTS]), PRIOR)
    for number, subject in enumerate(SUBJECTS):
        delay, log_width = warps[number]
        expected = Member(
            label=f"s{number}",
            group=subject.group,
            bold=[f"{number}-x.nii", f"{number}-y.nii"],
            fingerprints=[f"print{number}"],
            evidence_z=np.sqrt(2 * subject.log_factor),
            delay=round(delay, 2),
            stretch=round(np.exp(log_width), 2),
            held_out=number,
        )
        assert_alike(shape.study.subjects[number], expected)
    groups = [subject.group for subject in SUBJECTS]
    assert shape.study.group_p == pytest.approx(groups_differ(warps, groups))


def test_a_subject_gets_the_shapes_of_the_rest_of_their_group_around_all_others(study):
    files, shape = study
    times = shape.study.times
    assert_allclose(times, shape.times[::5])
    for number, subject in enumerate(SUBJECTS):
        others = SUBJECTS[:number] + SUBJECTS[number + 1 :]
        peers = in_group(others, subject.group)
        whole = shapes_of(peers, centre=shapes_of(others))
        parcels = {3: shapes_of(peers, 3, whole), 9: whole}
        held_out = shape.study.held_out[number]
        assert_allclose(held_out.whole, samples_of(whole, times), atol=1e-6)

        assert files.run_shapes[number].name == f"subject-{number + 1}_shapes.json"
        shapes = read_record(files.run_shapes[number], RunShapes)
        assert shapes.inference == "other subjects"
        assert shapes.parcel_file == "/parcels.nii"
        assert_alike(shapes.settings, shape.settings)
        assert shapes.whole.unit_duration == DURATION
        assert list(shapes.parcels) == [3, 9]
        pairs = [
            (shapes.whole, whole),
            *zip(shapes.parcels.values(), parcels.values(), strict=True),
        ]
        for sampled, expected in pairs:
            assert_allclose(sampled.responses, [samples_of(expected, sampled.times)], atol=2e-4)


def test_beyond_ten_subjects_those_of_a_fold_are_held_out_together():
    subjects = [Subject({0: 0.07 * number}) for number in range(12)]
    _, shape = learn(subjects)
    members = shape.study.subjects
    assert [member.held_out for member in members] == [*range(10), 0, 1]
    assert {member.group for member in members} == {None}
    assert shape.study.groups == {}
    assert shape.study.group_p is None
    assert shape.warnings == []
    expected = samples_of(shapes_of([subjects[0], *subjects[2:11]]), shape.study.times)
    assert_allclose(shape.study.held_out[1].whole, expected, atol=1e-6)


def test_a_lone_subject_keeps_the_canonical_hrf():
    files, shape = learn([Subject({0: 0.9})])
    assert shape.used
    assert shape.study.subjects[0].held_out is None
    assert read_record(files.run_shapes[0], RunShapes).whole is None


def test_a_subject_keeps_the_canonical_hrf_where_the_other_is_silent():
    files, _ = learn([Subject({0: 0.9, 3: 0.9}), Subject({0: SILENT, 3: SILENT})])
    first, second = (read_record(path, RunShapes) for path in files.run_shapes)
    assert first.whole is None
    assert first.parcels == {3: None}
    assert second.whole is not None


def test_a_silent_study_has_the_canonical_hrf():
    _, shape = learn([Subject({0: SILENT})] * 2)
    assert_allclose(shape.response, true_hrf(shape.times), atol=1e-6)
    assert shape.warnings == [shape.reason]
    assert_says(shape.reason, "z = -1.9", "canonical HRF")


def subjects_of(delays, group="", **others):
    return [Subject({0: delay}, group, form={"sd": 0.1}, **others) for delay in delays]


@pytest.mark.parametrize("has_parcels", [False, True])
def test_groups_that_differ_in_timing_are_warned_of(has_parcels):
    subjects = subjects_of([-0.5, -0.75, -0.25], "young") + subjects_of([1, 1.25, 0.75], "old")
    if has_parcels:
        subjects[0].delays[3] = 0.0
    _, shape = learn(subjects)
    (note,) = shape.warnings
    assert_says(note, "differ in timing", f"p = {shape.study.group_p:.2g}", "Under one shape")
    assert_says(note, "4.5 s in 'young', 6.0 s in 'old'")
    assert ("Each group's shape" in note) is not has_parcels
    assert ("--parcels" in note) is not has_parcels


def test_subjects_far_apart_in_timing_are_warned_of_with_their_range():
    _, shape = learn(subjects_of([-3.0, -1.0, 0.0, 0.5, 1.0, 4.0]))
    (note,) = shape.warnings
    assert_says(note, "responses differ:", "from -2.0 to +2.5 s", "--method local", "BIDS app")


def test_that_is_judged_within_each_group_and_under_its_own_design():
    """The design of the group `blind` sees the canonical curve alone, so no delay harms it."""
    sees_one_curve = {"gram": np.diag(np.arange(library.CURVES) == 0).astype(float)}
    subjects = subjects_of([SILENT], "silent")
    subjects += subjects_of([-1.5, 1.5], "blind", fields=sees_one_curve)
    subjects += subjects_of([-1.5, 2.5], "wide")
    _, shape = learn(subjects)
    (note,) = shape.warnings
    assert_says(note, "differ within 'wide'", "from -1.1 to +2.1 s")
    assert_allclose(shape.study.groups["silent"].response, shape.response)


def test_the_subjects_faults_are_warned_of_once_for_the_study():
    subjects = []
    for number in range(2):
        fields = {
            "instant": 3 + number,
            "lags": [ConditionLag("b", ["a"], 2.0 + number, 0.5)],
            "notes": ["In both.", f"In subject {number}."],
            "inputs": [RunFiles((f"{number}.nii",), signature="a5" * 32)],
        }
        subjects.append(Subject({0: 0.3}, form={"forms": library.ECHO_LAGS == 9}, fields=fields))
    _, shape = learn(subjects)
    instant, lag, echo, *notes, copy = shape.warnings
    assert_says(instant, "7 locations change", "beside 21")
    assert_says(lag, "'b' responds about 2.5 s later")
    assert_says(echo, "about 9 s")
    assert notes == ["In both.", "In subject 0.", "In subject 1."]
    assert_says(copy, "0.nii has the same noise as '1.nii'")
