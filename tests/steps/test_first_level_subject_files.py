"""What combining a subject's runs writes, against the runs' own files."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.io.stored.results import Results
from nipype_dmopt.io.stored.shapes import RunShapes
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.first_level.combine import combine_runs
from nipype_dmopt.steps.first_level.subject import fit_subject
from tests.helpers import load, read_json, read_tsv

from .tiny_runs import assert_says, prepared, series_in_memory, write_map, write_run

SHARED = np.setdiff1d(np.arange(24), [2, 13, 20])
LABELS = 31 + np.arange(24)
PLAIN = {"method": "canonical", "noise_model": "ols"}


def fit_all(runs, options, folder, **arguments):
    pairs = [(run, None) for run in runs]
    return fit_subject(pairs, [None] * len(runs), options, Resources(), Path(folder), **arguments)


def results_of(writer):
    return Results(writer.folder / "summary.json")


def entries_of(results):
    return {entry.name: entry for entry in results.contrasts}


def shared_values(writer, stat, label):
    path = writer.folder / f"contrast-{label}_stat-{stat}_statmap.nii.gz"
    return load(path).ravel("F")[SHARED]


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """The first run has a and b, and the second, which is longer, a and c."""
    folder = tmp_path_factory.mktemp("subject")
    weighted = ("weighted", "T", ["a"], [1], [2.5, -0.5])
    runs, options = prepared(
        write_run(folder, 1, "ab", empty=[2, 13]),
        write_run(folder, 2, "ac", volumes=109, empty=[2, 20]),
        contrasts=["a", "b", "c", "between=b-c", weighted],
        peak_atlas=write_map(folder / "atlas.nii", LABELS),
        noise=4.1,
        **PLAIN,
    )
    runs = [replace(run, notes=("Of each run.",)) for run in runs]
    files = fit_all(runs, options, folder / "out" / "sub", warnings=["Of the subject."])
    return SimpleNamespace(
        files=files,
        folder=files.combined.folder,
        results=results_of(files.combined),
        runs=[results_of(writer) for writer in files.runs],
    )


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("a", [(0, "a", 0.5), (1, "a", 0.5)]),
        ("c", [(1, "c", 1)]),
        ("weighted", [(0, "a", 2.5), (1, "a", -0.5)]),
        ("between", [(0, "b", 1), (1, "c", -1)]),
    ],
)
def test_a_contrast_is_a_weighted_sum_of_the_runs_maps(subject, name, terms):
    effect = 0
    variance = 0
    planned_variance = 0
    for index, label, weight in terms:
        effect += weight * shared_values(subject.files.runs[index], "effect", label)
        variance += weight**2 * shared_values(subject.files.runs[index], "variance", label)
        planned_variance += (weight * entries_of(subject.runs[index])[label].planned.error) ** 2
    assert_allclose(subject.results.values("effect", name), effect, atol=1e-5)
    assert_allclose(subject.results.values("variance", name), variance, 1e-5)
    entry = entries_of(subject.results)[name]
    assert list(entry.runs) == [index + 1 for index, _, _ in terms]
    if name == "between":
        assert (entry.across_runs, entry.planned) == (True, None)
    else:
        assert entry.across_runs is None
        assert entry.planned.error == pytest.approx(np.sqrt(planned_variance))


def test_a_contrast_of_one_run_among_several_keeps_to_the_shared_mask(subject):
    assert_array_equal(np.flatnonzero(load(subject.folder / "mask.nii.gz").ravel("F")), SHARED)
    assert set(np.unique(load(subject.folder / "mask.nii.gz"))) == {0, 1}
    assert_says(read_json(subject.folder / "mask.json")["description"], "in every run")
    z = load(subject.folder / "contrast-b_stat-z_statmap.nii.gz")
    assert_array_equal(np.flatnonzero(z.ravel("F")), SHARED)


def test_the_weights_of_runs_are_recorded(subject):
    assert entries_of(subject.results)["weighted"].run_weights == (2.5, -0.5)
    sidecar = read_json(subject.folder / "contrast-weighted_stat-z_statmap.json")
    assert sidecar["contrast"]["run_weights"] == [2.5, -0.5]


def test_the_summary_has_all_runs_files_facts_and_quality(subject):
    summary = subject.results.summary
    first, second = (run.summary for run in subject.runs)
    assert [writer.folder.name for writer in subject.files.runs] == ["run-1", "run-2"]
    assert summary.inputs == (first.inputs, second.inputs)
    assert [facts.volumes for facts in summary.settings.runs] == [97, 109]
    assert summary.all_contrasts == first.all_contrasts
    assert (summary.voxels, summary.extension) == (21, ".nii.gz")
    assert summary.quality.noise == pytest.approx((first.quality.noise + second.quality.noise) / 2)
    assert summary.delay.voxels == np.isfinite(subject.results.values("delay")).sum() > 3
    assert list(summary.warnings[:2]) == ["Of the subject.", "Of each run."]
    assert summary.warnings.count("Of each run.") == 1


def test_the_required_effects_are_for_the_noise_that_was_given(subject):
    table = read_tsv(subject.folder / "required_effects.tsv").set_index("contrast")
    assert list(table.index) == ["a", "b", "c", "weighted"]
    entry = entries_of(subject.results)["a"]
    required = entry.critical_t * 4.1 * entry.planned.error
    assert table.loc["a", "required_in_map_units"] == pytest.approx(required)
    row = subject.results.summary.required_effects[0]
    assert row.required_in_map_units == pytest.approx(required)
    assert_says(" ".join(subject.results.summary.warnings), "'a' has an implausibly large")
    assert subject.folder / "required_effects.json" in subject.files.combined.files


def test_the_atlas_names_the_peaks_and_is_recorded(subject):
    z = subject.results.values("z", "a")
    clusters = read_tsv(subject.folder / "contrast-a_clusters.tsv")
    assert clusters["region"][0] == LABELS[SHARED][np.abs(z).argmax()]
    settings = read_json(subject.folder / "summary.json")["settings"]
    assert Path(settings["peak_atlas"]).name == "atlas.nii"


def test_a_run_that_is_chosen_alone_gives_its_own_maps_and_only_its_contrasts(subject):
    results = results_of(combine_runs([run.path for run in subject.runs], Path("out"), only=[1]))
    entries = entries_of(results)
    assert list(entries) == ["a", "c", "weighted"]
    run = subject.runs[1]
    assert replace(entries["c"], planned=None) == replace(
        entries_of(run)["c"], planned=None, runs=[2]
    )
    for stat in "effect", "variance", "t", "z", "p", "required":
        assert_array_equal(results.values(stat, "c"), run.values(stat, "c"))
        name = f"contrast-c_stat-{stat}_statmap.json"
        assert read_json(Path("out", name))["units"] == read_json(run.path.with_name(name))["units"]
    assert_allclose(results.values("effect", "weighted"), -0.5 * run.values("effect", "a"))
    assert "peak_atlas" not in read_json("out/summary.json")["settings"]


def test_a_lone_runs_table_of_regions_is_the_subjects_too():
    atlas = write_map("atlas.nii", np.arange(24) // 9 + 1)
    runs, options = prepared(write_run("."), contrasts="any=a;b", atlas=atlas, **PLAIN)
    files = fit_all(runs, options, ".")
    for folder in Path(), Path("run-1"):
        table = read_tsv(folder / "contrast-any_statmap.tsv")
        assert_allclose(table["F"], results_of(files.runs[0]).values("F", "any"), 1e-6)
        sidecar = read_json(folder / "contrast-any_statmap.json")
        assert (sidecar["statistic"], sidecar["dof"]) == ("all", 92)
    assert not Path("required_effects.tsv").exists()
    assert results_of(files.combined).contrasts[0].planned is None


@pytest.mark.parametrize(("scaling", "is_warned_of"), [("percent", True), ("none", False)])
def test_a_noisy_map_is_implausible_only_in_percent(scaling, is_warned_of):
    (run,), options = prepared(write_run("."), contrasts="a", scaling=scaling, noise=0.1, **PLAIN)
    series = series_in_memory(run)
    noisy = replace(series, data=40 * series.data)
    shapes_file = write_record(Path("shapes.npz"), RunShapes(None, "supplied"))
    Path("run-1").mkdir()
    files = fit_subject([(run, noisy)], [shapes_file], options, Resources(), Path())
    summary = results_of(files.combined).summary
    assert ("implausibly" in " ".join(summary.warnings)) == is_warned_of
    assert summary.settings.runs[0].inference == "supplied"


def test_the_runs_option_chooses_precision_weights_and_a_copy_is_named():
    bold, events = write_run(".")
    copy = str(shutil.copy(bold, Path("copy.nii").absolute()))
    runs, options = prepared(
        (bold, events), (copy, events), contrasts="a", run_weights="precision", **PLAIN
    )
    results = results_of(fit_all(runs, options, ".").combined)
    assert results.contrasts[0].dof == 2 * 92
    assert_says(results.summary.warnings[0], bold, "same noise")
