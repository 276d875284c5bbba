"""`compare --test` from the command line, the interface, the workflow and the BIDS app."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from nipype import Node

from nipype_dmopt import InputError, LowRankGLM
from nipype_dmopt.io.images.bold import read_map
from nipype_dmopt.io.tables.covariates import read_covariates
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.workflows import init_low_rank_wf

from ..datasets import Dataset, surface_file
from ..helpers import (
    Study,
    assert_refused,
    assert_same,
    load,
    read_json,
    read_tsv,
    run,
    succeed,
    write_tsv,
)

RESPONDS = np.arange(120) < 60


def command(study, *flags):
    files = ["--bold", *study.bold, "--events", *study.events, "--out", "out"]
    return ["compare", *files, "--no-report", "--nprocs", 1, *flags]


def map_of(stem, test="a", out="out"):
    return load(f"{out}/test-{test}/{stem}.nii.gz").ravel()


def two_groups(**patients):
    study, more = Study(7, size=2), Study(7, seed=1, folder="patients", **{"size": 2} | patients)
    study.bold, study.events = study.bold + more.bold, study.events + more.events
    return study, ["--groups", *["control"] * 7, *["patient"] * 7]


def test_any_contrast_in_one_group():
    said = succeed(*command(Study(10, size=2), "--test", "a", "d=a-b", "any=a;b;a+b")).out
    assert "Test 'd': there is a response" in said and "a against b" in said
    for name in ("a", "d", "any"):
        significant = map_of("corrected_p", name) <= 0.05
        assert significant[RESPONDS].mean() > 0.9 and significant[~RESPONDS].sum() <= 2
        assert (map_of("p", name) <= map_of("fdr_p", name)).all()
    peak = canonical().peak(1.0)[0]
    truths = {("a", "response"): 8, ("d", "response"): 4, ("d", "subtracted"): 4, ("d", "added"): 8}
    truths |= {("d", "difference"): 4, ("any", "row-2_response"): 4}
    for (name, stem), truth in truths.items():
        assert map_of(f"{stem}_amplitude", name)[RESPONDS].mean() == pytest.approx(
            truth * peak, 0.06
        )
    curve = load("out/test-a/response_curve.nii.gz").reshape(120, -1)[RESPONDS].mean(axis=0)
    times = np.array(read_json("out/test-a/response_curve.json")["times"])
    np.testing.assert_allclose(curve, 8 * canonical().trial(times, 1.0)[:, 0], atol=0.1)
    assert read_json("out/test-d/p.json")["settings"]["test"] == ["a", "d=a-b", "any=a;b;a+b"]
    assert not Path("out/test-a/shape_corrected_p.nii.gz").exists()


@pytest.mark.parametrize(
    ("patients", "words"), [({"size": 0.7}, "smaller"), ({"delay": 2.0}, "later")]
)
def test_groups(patients, words):
    study, groups = two_groups(**patients)
    succeed(*command(study, "--test", "a", *groups))
    differ, in_shape = map_of("corrected_p") <= 0.05, map_of("shape_corrected_p") <= 0.05
    assert differ[RESPONDS].mean() > 0.8 and differ[~RESPONDS].sum() <= 2
    assert in_shape.sum() > 48 if words == "later" else in_shape.sum() <= 1
    assert read_tsv("out/test-a/peaks.tsv")["difference_verdict"][0].endswith(words)
    delay = np.nanmedian(map_of("difference_time_to_peak")[RESPONDS])
    assert delay == pytest.approx(patients.get("delay", 0), abs=0.35)


@pytest.mark.parametrize("extension", ["tsv", "func.gii", "dtseries.nii"])
def test_regions_and_surfaces_give_what_volumes_do(extension):
    study = Study(7)
    succeed(*command(study, "--test", "a", "--volume-weights", "none"))
    expected = map_of("response_amplitude")
    for index, data in enumerate(bold.reshape(120, -1).T for bold in study.data):
        name = f"run{index}.{extension}"
        table = {f"r{k}": column for k, column in enumerate(data.T)}
        study.bold[index] = (
            write_tsv(name, table) if extension == "tsv" else surface_file(data, name)
        )
    succeed(*command(study, "--test", "a", "--volume-weights", "none", "--tr", 2))
    ending = extension.replace("dtseries", "dscalar")
    assert_same(read_map(f"out/test-a/response_amplitude.{ending}")[0], expected, 1e-2)
    assert np.mean(read_map(f"out/test-a/corrected_p.{ending}")[0][:60] <= 0.05) > 0.8
    if extension == "tsv":
        assert list(read_tsv("out/test-a/corrected_p.tsv")) == ["region", "corrected_p"]


def test_a_subjects_runs_are_one_model_even_with_a_condition_each():
    study, other = Study(6, names="a", size=2), Study(6, names="b", seed=1, folder="b")
    study.bold, study.events = study.bold + other.bold, study.events + other.events
    succeed(*command(study, "--test", "d=a-b", "--subjects", *"123456" * 2))
    difference = map_of("difference_amplitude", "d")[RESPONDS].mean()
    assert difference == pytest.approx(4 * canonical().peak(1.0)[0], 0.1)


def test_the_interface_and_the_workflow_agree_with_the_command():
    study, groups = two_groups(size=1)
    ages = write_tsv(
        "ages.tsv",
        {"participant_id": [f"sub-{k:02}" for k in range(14, 0, -1)], "age": np.arange(14) % 5},
    )
    ids = [f"{k:02}" for k in range(1, 15)]
    succeed(*command(study, "--test", "a", *groups, "--covariates", ages, "--subjects", *ids))
    options = {"test": ["a"], "groups": groups[1:], "covariates": ages}
    files = {"bold_files": study.bold, "events_files": study.events, "subjects": ids}
    alone = Node(LowRankGLM(**options, **files), "alone", base_dir=Path.cwd()).run().outputs
    assert_same(load(alone.corrected_p).ravel(), map_of("corrected_p"))
    assert_same(load(alone.test_shape_corrected_p[0]).ravel(), map_of("shape_corrected_p"))
    workflow = init_low_rank_wf(**options, conditions=["a", "b"], first_level=False, out_dir="both")
    workflow.base_dir = Path("work").absolute()
    workflow.inputs.inputnode.trait_set(**files)
    workflow.run()
    assert_same(map_of("corrected_p", out="both"), map_of("corrected_p"))
    assert all(
        Path("both", name).exists()
        for name in ("selected_mask.nii.gz", "report.html", "tests_report.html")
    )
    cohort = read_json("both/test-a/summary.json")["cohort"]
    assert cohort["covariates"]["age"] == (np.arange(14) % 5)[::-1].tolist()
    assert len(list(Path("work").glob("*/responses/mapflow/*/responses.npz"))) == 14


def test_other_covariates_refit_no_subject():
    study, groups = two_groups()
    succeed(*command(study, "--test", "a", "-w", "work"))
    before = {path: path.stat().st_mtime_ns for path in Path("work").rglob("responses.npz")}
    succeed(*command(study, "--test", "a", "-w", "work", *groups))
    assert len(before) == 14 and all(path.stat().st_mtime_ns == at for path, at in before.items())
    assert np.mean(map_of("corrected_p") <= 0.05) < 0.02


def test_long_permutations_show_progress():
    said = succeed(*command(Study(17, volumes=60), "--test", "a", "--permutations", 50_000)).err
    assert "50,000 sign flips for the response p: 50 %" in said


def test_the_bids_app_takes_groups_and_covariates_from_participants():
    dataset, labels = Dataset(), [f"sub-{k:02}" for k in range(1, 15)]
    for number, label in enumerate(labels):
        dataset.add(f"{label}_task-x", size=2, delay=2.0 * (number % 2))
    table = {"participant_id": labels, "kind": ["control", "patient"] * 7, "sex": [*"ffm" * 5][:14]}
    write_tsv(dataset.raw / "participants.tsv", table | {"unused": np.nan})
    flags = "--test", "a", "--groups", "kind", "--covariates"
    succeed(*dataset.command(*flags, "sex", level="group"))
    out = "results/group/task-x_space-MNI305_responses-byKind"
    assert np.mean(map_of("shape_corrected_p", out=out)[RESPONDS] <= 0.05) > 0.7
    assert list(read_json(f"{out}/test-a/summary.json")["cohort"]["covariates"]) == ["sex: m"]
    assert_refused(run(*dataset.command(*flags, "kind", level="group")), "grouping again")
    assert_refused(
        run(*dataset.command("--groups", "kind", level="group")), "participant level first"
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "Give --test"),
        ("--test c", "'c'"),
        ("--test a --subjects 1 2 3 4 5 5 5", "too few subjects"),
        ("--test a --groups x x x x x x y", "one subject"),
        ("--test a --groups x x x x x x x", "no groups to compare"),
        ("--test a --groups x y", "7 BOLD runs but 2 groups"),
        ("--test a --subjects 1 2 3 4 5 6 6 --groups x x x y y y x", "more than one group"),
        ("--test a --groups x x x y y y y --covariates table.tsv", "grouping again"),
        ("--test a --covariate-columns age", "needs --covariates"),
        ("--test a --rank 3", "--rank needs two conditions"),
        ("--test a --contrast a", "use --test"),
        ("--test constant", "has no condition 'constant'"),
        ("--conditions a b --groups x x x y y y y", "--groups needs --test"),
    ],
)
def test_refusals_come_before_any_data_are_read(flags, words):
    study = Study(7, volumes=40)
    for path in study.bold:
        path.write_bytes(path.read_bytes()[:8000])
    write_tsv("table.tsv", {"subject": range(1, 8), "site": [*"uuuvvvv"]})
    assert_refused(run(*command(study, *flags.split())), words)
    assert not Path("out").exists()


def test_covariates_follow_the_labels_in_the_files_names():
    study = Study(7, volumes=40)
    study.bold = [
        shutil.move(path, f"sub-{7 - k}_bold.nii.gz") for k, path in enumerate(study.bold)
    ]
    write_tsv(
        "table.tsv", {"participant_id": [f"sub-{k}" for k in range(1, 8)], "age": range(21, 28)}
    )
    succeed(*command(study, "--test", "a", "--covariates", "table.tsv"))
    assert read_json("out/test-a/summary.json")["cohort"]["covariates"]["age"] == [
        *range(27, 20, -1)
    ]


def test_tables_of_covariates():
    def read(text):
        Path("table.csv").write_text(text)
        values, notes = read_covariates("table.csv", ["01", "02", "03"])
        return {name: column.tolist() for name, column in values.items()}, notes

    expected = {"age": [30, 40.5, 50], "site: b": [0, 1, 0]}
    assert read("Subject;age;site\n3;50;a\n9;;c\n2;40,5;b\n1;30;a\n") == (expected, [])
    assert read("who,age,site\nsub-01,30,a\nsub-03,50,a\nsub-02,40.5,b\n") == (expected, [])
    assert "in the runs' order" in read("age\n1\n2\n3\n")[1][0]
    for text, words in {
        "age\n1\n2\n": "2 rows for 3 subjects",
        "subject,age\n1,3\n2,4\n": "no rows for subject '03'",
        "subject,age\n1,3\n2,4\n3,5\n3,6\n": "2 rows for subject '03'",
        "subject,age\n1,3\n2,n/a\n3,5\n": "line 3.*n/a",
        "subject,age\n1,3\n2,4O\n3,5\n": "'4O' is not a number",
    }.items():
        with pytest.raises(InputError, match=words):
            read(text)
