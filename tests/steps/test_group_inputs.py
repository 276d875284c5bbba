"""Which fits a group analysis takes, whose they are, and what it says of their differences."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.options.adaptive import AdaptiveOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.options.group import CorrectionOptions, GroupOptions
from nipype_dmopt.steps.group.inputs import folder_of, open_fits, prepare_group
from nipype_dmopt.steps.group.subjects import by_kind, check_weights, disagreements, fitted_results
from tests.helpers import write_tsv

from .made_up_fits import assert_notes, entry, write_fit


def prepared(fits, labels=(), correction=None, **design):
    options = OptionsInForce(GroupOptions(**design), CorrectionOptions(**correction or {}))
    return prepare_group(fits, labels, options)


def numbered_fits(count, **keywords):
    return [write_fit(f"fit{number}", **keywords) for number in range(count)]


def test_a_fit_is_opened_by_its_folder_or_its_summary():
    first, second = numbered_fits(2)
    fits = open_fits([first.path.parent, second.path])
    assert [fit.path for fit in fits] == [first.path, second.path]


@pytest.mark.parametrize(
    ("folders", "cause", "code"),
    [
        (["fit0", "absent"], "absent holds no results .* its group level", ExitCode.MISSING_INPUT),
        (["fit0", "other"], "other holds the results of 'dmopt group'", ExitCode.BAD_DATA),
        (["fit1", "fit0", "fit1/summary.json"], "^'[^']*fit1' is given twice", ExitCode.USAGE),
        (["fit0", "fit1", "fit2", "fit3"] * 2, "fit2' and 1 more is given twice", ExitCode.USAGE),
    ],
)
def test_folders_that_are_no_fits_or_are_repeated_are_refused(folders, cause, code):
    numbered_fits(4)
    Path("other").mkdir()
    Path("other/summary.json").write_text('{"format": "dmopt-group-analysis"}')
    with pytest.raises(InputError, match=cause) as refusal:
        open_fits(folders)
    assert refusal.value.code == code


@pytest.mark.parametrize(
    ("term", "folder"), [("(BMI) X-ray", "BMI_X-ray"), ("X%", "X"), ("%", "covariate")]
)
def test_a_terms_folder_keeps_only_plain_characters(term, folder):
    assert folder_of(term) == folder


@pytest.mark.parametrize(
    ("folders", "runs", "labels", "subjects"),
    [
        (["sub-c", "sub-d"], ["sub-e", "sub-f"], ["x", "y"], ["x", "y"]),
        (["sub-c", "sub-d"], ["sub-e", "sub-f"], [], ["c", "d"]),
        (["sub-c/1", "sub-c/2"], ["sub-e", "sub-f"], [], ["e", "f"]),
        (["sub-c", "sub-d", "third"], ["sub-e", "sub-f", None], [], ["01", "02", "03"]),
    ],
)
def test_subjects_are_as_labelled_or_else_as_the_folders_or_runs_say(
    folders, runs, labels, subjects
):
    fits = []
    for folder, run in zip(folders, runs, strict=True):
        files = RunFiles(bold=run and (f"{run}_bold.nii",))
        fits.append(write_fit(folder, inputs=files))
    assert prepared(fits, labels).cohort.subjects == subjects


def test_fits_are_sorted_by_subject_and_level_and_every_doubt_is_named():
    fits = numbered_fits(6) + [write_fit("odd", warning="Optimistic.")]
    within = ("pre", "post", "post", "pre", "pre", "pre", "post")
    study = prepared(fits, [*"xyxyzxy"], within=within)
    by_subject = [[[fits[0], fits[5]], [fits[2]]], [[fits[3]], [fits[1], fits[6]]]]
    assert study.subjects == by_subject
    assert study.inputs == [fits[index] for index in (0, 5, 2, 3, 1, 6)]
    assert [term.name for term in study.terms] == ["mean", "within"]
    assert_notes(study.cohort.notes, "Left out subject 'z'", "Optimistic", "'x', 'y' has several")


def test_averaged_folders_are_named_up_to_five_but_not_in_the_bids_app():
    labels = [*"abcdef" * 2, "g"]
    assert_notes(prepared(numbered_fits(13), labels).cohort.notes, "'e' and 1 more has several")
    assert not prepared(numbered_fits(3, prefix="task-x_"), [*"aab"]).cohort.notes


@pytest.mark.parametrize("start", ["sub-", "fit_"])
def test_covariates_are_matched_by_the_folders_names_and_a_factor_is_one_term(start):
    fits = [write_fit(start + label) for label in "bcadefg"]
    ages = [31, 22, 47, 28, 35, 60, 19]
    table = {"participant_id": [*"abcdefg"], "age": ages, "site": [*"xyzxyzx"]}
    study = prepared(fits, covariates=str(write_tsv("people.tsv", table)))
    assert study.cohort.covariates["age"] == [22, 47, 31, *ages[3:]]
    assert [term.name for term in study.terms] == ["mean", "age", "site"]


@pytest.mark.parametrize(("variances", "groups"), [("unequal", [0, 1, 0, 1, 1]), ("equal", 0)])
def test_equal_variances_put_all_subjects_in_one_variance_group(variances, groups):
    study = prepared(numbered_fits(5), groups=tuple("xyxyy"), group_variances=variances)
    assert [term.name for term in study.terms] == ["mean", "groups"]
    for term in study.terms:
        assert_array_equal(term.hypothesis.groups, groups)


@pytest.mark.parametrize(
    ("labels", "keywords", "cause", "code"),
    [
        ("xx", {}, "needs two subjects, and there is only 'x'", ExitCode.BAD_DATA),
        ("xy", {"group_variances": "equal"}, "^--group-variances needs --groups", ExitCode.USAGE),
        ("xy", {"groups": ("a",)}, "2 folders but 1 groups", ExitCode.USAGE),
        ("", {"groups": ("a",)}, "2 folders but 1 groups", ExitCode.USAGE),
        ("xy", {"correction": {"correction": "max"}}, "6, not 2. Add subjects", ExitCode.BAD_DATA),
        ("xxxyyy", {"within": tuple("abcabc")}, "too few subjects for 3 levels", ExitCode.BAD_DATA),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused(labels, keywords, cause, code):
    fits = [write_fit(f"sub-{number}") for number in range(len(labels) or 2)]
    with pytest.raises(InputError, match=cause) as refusal:
        prepared(fits, list(labels), **keywords)
    assert refusal.value.code == code


@pytest.mark.parametrize(("heading", "values"), [("Mean", [*"31415"]), ("within?", [*"xyxyx"])])
def test_a_covariate_may_not_take_the_folder_of_another_term(heading, values):
    table = write_tsv("people.tsv", {"participant_id": [*"abcde"], heading: values})
    with pytest.raises(InputError, match="Two terms would be called '(mean|within)'"):
        prepared(numbered_fits(5), [*"abcde"], covariates=str(table))


def test_the_bids_apps_fits_are_found_and_its_combined_ones_sorted_by_their_entities():
    combined = {"required_effects": []}
    fits = [
        write_fit("sub-A1", prefix="sub-A1_task-x_", **combined),
        write_fit("sub-B2", prefix="sub-B2_task-x_run-1_"),
        write_fit("sub-B2", prefix="sub-B2_task-x_", **combined),
        write_fit("sub-B2", prefix="sub-B2_task-y_", **combined),
    ]
    Path("sub-B2/sub-B2_node-n_summary.json").write_text('{"format": "dmopt-group"}')
    paths = [fit.path for fit in fits]
    assert [fit.path for fit in fitted_results(Path.cwd(), [])] == paths
    assert [fit.path for fit in fitted_results(Path.cwd(), ["B2"])] == paths[1:]
    assert by_kind(fits) == {"task-x_": [fits[0], fits[2]], "task-y_": [fits[3]]}


def test_only_the_weights_of_t_contrasts_must_agree_and_in_any_order():
    def fit(folder, weights, f_weight):
        f_test = entry("any", kind="F", rows=({"a": f_weight},))
        return write_fit(folder, entries=[f_test, entry("d", rows=(weights,))])

    alike = [fit("one", {"a": 1, "b": -1}, 1), fit("two", {"b": -1, "a": 1}, 2)]
    check_weights(alike)
    with pytest.raises(InputError, match="'d' has different weights.*-2.0} for 'odd'.*Fit them"):
        prepared([*alike, fit("odd", {"a": 1, "b": -2}, 1)])


def test_effects_in_different_units_are_refused():
    unscaled = write_fit("raw", options=[DataOptions(scaling="none")])
    with pytest.raises(InputError, match="--scaling: none for 'raw'; percent for 2 others"):
        disagreements([*numbered_fits(2), unscaled])


def test_the_four_commonest_odd_values_are_named_with_up_to_three_subjects():
    cutoffs = [128.0] * 5 + [90.0] * 4 + [50.0, 60.0, 70.0, 80.0]
    fits = []
    for number, cutoff in enumerate(cutoffs):
        fits.append(write_fit(f"s{number}", facts=[{"high_pass": cutoff}]))
    (note,) = disagreements(fits)
    assert "--high-pass: 60.0 for 's10'; 70.0" in note
    assert "90.0 for 's5', 's6', 's7' and 1 more; 128.0 for 5 others" in note


def test_a_copied_scan_and_the_fits_own_warnings_are_passed_on_once():
    signature = np.random.default_rng(0).bytes(32).hex()
    fits = []
    for name in ("one", "two"):
        files = RunFiles(bold=(f"{name}.nii",), signature=signature)
        fits.append(write_fit(name, inputs=files, warning="Optimistic."))
    assert_notes(disagreements(fits), "one.nii has the same noise as 'two.nii'", "Optimistic.")


def learned(peak, width=5.2, **facts):
    return {"learned_shape_used": True, "shape_peak": peak, "shape_width": width, **facts}


@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        ([learned(6.4, 7.7)], None),
        ([learned(6.5)], "2 of 4 use a learned one, and the peaks run from 5.0 to 6.5 s"),
        ([learned(4.0), learned(2.8)], "from 3.4 to 5.0 s"),
        ([learned(5.0, 7.9)], "from 5.0 to 5.0 s"),
        ([learned(5.0, 3.4)], "shapes that differ"),
        ([learned(None)], "2 of 4"),
    ],
)
def test_shapes_are_named_if_peaks_differ_by_1_5_s_or_widths_by_half_or_are_unknown(runs, cause):
    fits = numbered_fits(2) + [write_fit(name, facts=runs) for name in ("one", "two")]
    assert_notes(disagreements(fits), *filter(None, [cause]))


def test_unknown_shapes_are_not_named_where_every_subject_has_a_learned_one():
    assert not disagreements(numbered_fits(2, facts=[learned(None)]))


@pytest.mark.parametrize(
    ("method", "shape", "warns"),
    [("local", "study.json", False), ("local", None, True), ("adaptive", "study.json", True)],
)
def test_peaks_may_differ_by_the_subjects_delays_under_supplied_responses(method, shape, warns):
    fits = []
    for peak in (4.0, 8.0):
        facts = [learned(peak, method=method)]
        fits.append(write_fit(f"at{peak}", facts=facts, options=[AdaptiveOptions(shape=shape)]))
    notes = "".join(disagreements(fits))
    assert ("for a smaller effect. Learning from the other subjects" in notes) == warns
