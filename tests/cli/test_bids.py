"""The BIDS app."""

import json
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.common import haxby
from tests.datasets import surface_file, z_of
from tests.helpers import (
    SHAPE,
    assert_refused,
    assert_same,
    load,
    read_json,
    run,
    statmap,
    succeed,
    write_image,
    write_tsv,
)


@pytest.mark.slow
def test_haxby_equals_fit_and_is_a_valid_derivative(data):
    bold, events, masks = haxby()
    confounds = [
        str(path).replace("preproc_bold.nii.gz", "confounds_timeseries.tsv") for path in bold
    ]
    before = {path: path.stat().st_mtime_ns for path in (data / "haxby").rglob("*")}
    succeed(
        "bids",
        data / "haxby",
        "results",
        "participant",
        "--contrast",
        "d=house-face",
        "--export",
        "feat",
        "spm",
    )
    succeed(
        "fit",
        "--bold",
        *bold,
        "--events",
        *events,
        "--mask",
        *masks,
        "--confounds",
        *confounds,
        "--contrast",
        "d=house-face",
        "--out",
        "out",
        "--no-report",
    )
    assert_same(z_of("sub-01_task-objects", "d"), statmap("out", "d"), 1e-6)
    assert_same(z_of("sub-01_task-objects_run-10", "d"), statmap("out/run-10", "d"), 1e-6)
    assert before == {path: path.stat().st_mtime_ns for path in (data / "haxby").rglob("*")}
    checked = subprocess.run(
        ["bids-validator-deno", "results", "--json"], capture_output=True, text=True
    )
    assert [
        issue
        for issue in json.loads(checked.stdout)["issues"]["issues"]
        if issue["severity"] == "error"
    ] == []


def test_files_are_paired_by_entities_and_nothing_is_overwritten(dataset):
    names = [
        f"sub-01_task-x_{more}"
        for more in ("acq-a_run-1", "acq-b_run-1", "ce-g_rec-m", "echo-1", "echo-2", "part-mag")
    ]
    studies = [
        dataset.add(name, name.replace("run-1", "run-01"), "_space-M_cohort-2_res-02")
        for name in names
    ]
    mask = np.arange(120).reshape(SHAPE) < 100
    write_image(
        dataset.path(dataset.derived, f"{names[1]}_space-M_cohort-2_res-02_desc-brain_mask.nii.gz"),
        mask,
    )
    write_image(
        dataset.path(dataset.derived, f"{names[1]}_space-M_cohort-2_res-1_desc-brain_mask.nii.gz"),
        np.ones((2, 2, 2)),
    )
    listed = succeed(*dataset.command("--dry-run")).out
    assert "acq-b_run-01_events.tsv" in listed and not Path("results").exists()
    succeed(*dataset.command())
    for index, (name, study) in enumerate(zip(names, studies, strict=True)):
        z_map = z_of(f"{name.replace('_run-1', '')}_space-M_cohort-2_res-02")
        assert_same(z_map, study.z(*["--mask", write_image(Path("m.nii"), mask)] * (index == 1)))


def test_sessions_pooled_or_apart_with_each_runs_own_timing(dataset):
    names = [
        "sub-01_ses-1_task-x_dir-AP",
        "sub-01_ses-1_task-x_dir-PA",
        "sub-01_ses-2_task-x_dir-AP",
    ]
    studies = [dataset.add(name) for name in names]
    dataset.path(dataset.derived, f"{names[2]}_space-MNI305_desc-preproc_bold.json").write_text(
        '{"RepetitionTime": 2.1, "StartTime": 0.4}'
    )
    succeed(*dataset.command())
    settings = read_json("results/sub-01/sub-01_task-x_space-MNI305_summary.json")["settings"]
    assert (settings["tr"], settings["start_time"]) == ([2, 2, 2.1], [1, 1, 0.4])
    succeed(*dataset.command("--sessions", "apart", out="apart"))
    studies[0].bold += studies[1].bold
    studies[0].events += studies[1].events
    assert_same(z_of("sub-01_ses-1_task-x_space-MNI305", out="apart"), studies[0].z())
    assert succeed(*dataset.command("--session-label", "2", "--dry-run")).out.count("bold ") == 1


def test_one_session_does_not_replace_another(dataset):
    for subject, session in product("12", ("pre", "post")):
        dataset.add(f"sub-0{subject}_ses-{session}_task-x")
    for flags in ([], ["--session-label", "pre"], ["--session-label", "post"]):
        succeed(*dataset.command(*flags))
    assert all(
        z_of(f"sub-01{more}_task-x_space-MNI305").any() for more in ("", "_ses-pre", "_ses-post")
    )
    succeed(
        *dataset.command(
            "--session-label", "pre", "--participant-label", "01", "--smoothing-fwhm", 4
        )
    )
    said = succeed(*dataset.command("--session-label", "pre", level="group")).err
    assert "different --smoothing-fwhm" in said and "does not use --method" in said
    assert {path.name[:7] for path in Path("results/group").iterdir()} == {"ses-pre"}
    assert_refused(run(*dataset.command("--session-label", "pre", "psot")), "'psot'", code=18)
    assert_refused(
        run(*dataset.command("--participant-label", "01", "09", level="group")), "'09'", code=18
    )


def test_several_spaces(dataset):
    dataset.add("sub-01_task-x", space="_space-MNI305")
    dataset.add("sub-01_task-x", space="_space-MNI152NLin6Asym")
    assert_refused(run(*dataset.command()), "'MNI152NLin6Asym', 'MNI305'", "--space")
    assert_refused(run(*dataset.command("--space", "fsLR")), "fsLR", code=18)
    assert "space-MNI305" in succeed(*dataset.command("--space", "MNI305", "--dry-run")).out
    dataset.add("sub-01_task-x", space="_space-MNI152NLin2009cAsym")
    listed = succeed(*dataset.command("--dry-run")).out
    assert "2009cAsym" in listed and "MNI305" not in listed


def test_inheritance_from_the_top_level(dataset):
    study = dataset.add("sub-01_task-x_run-1", events=False)
    dataset.add("sub-01_task-rest", events=False)
    shutil.copy(study.events[0], dataset.raw / "task-x_events.tsv")
    (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2.05}')
    assert "Skipped sub-01_task-rest" in succeed(*dataset.command()).err
    assert_same(z_of("sub-01_task-x_space-MNI305"), study.z("--tr", 2.05))


def test_broken_subjects_do_not_stop_the_others(dataset):
    studies = [dataset.add(f"sub-0{number}_task-x") for number in (1, 2, 3, 4)]
    bold = [
        dataset.path(dataset.derived, f"sub-0{n}_task-x_space-MNI305_desc-preproc_bold.nii.gz")
        for n in (1, 4)
    ]
    bold[0].write_bytes(bold[0].read_bytes()[:-999])
    bold[1].unlink()
    bold[1].symlink_to("nowhere")
    dataset.path(dataset.raw, "sub-02_task-x_events.tsv").write_text("onset\tduration\nsoon\t1\n")
    outcome = run(*dataset.command())
    assert outcome.code
    assert all(
        words in outcome.err
        for words in ("1 finished and 3 failed", "truncated", "'soon'", "dangling")
    )
    assert [path.name for path in Path("results").glob("sub-*")] == ["sub-03"]
    assert_same(z_of("sub-03_task-x_space-MNI305"), studies[2].z())


def test_checks_on_two_cores_say_what_they_say_on_one(dataset):
    for number in range(1, 8):
        dataset.add(f"sub-0{number}_task-x")
    for number, rows in ((2, "soon\t1\ta"), (3, "never\t1\ta"), (4, "5\t1\ta\n9000\t1\ta")):
        events = dataset.path(dataset.raw, f"sub-0{number}_task-x_events.tsv")
        events.write_text(f"onset\tduration\ttrial_type\n{rows}\n")
    alone, shared = (run(*dataset.command("--dry-run", "--nprocs", n)) for n in (1, 2))
    assert shared == alone
    assert all(words in shared.err for words in ("'soon'", "'never'", "warning: sub-04"))


def test_strategies_scrubbing_and_filters(dataset):
    for run_number in (1, 2):
        dataset.add(f"sub-01_task-x_run-{run_number}")
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + [
        "csf",
        "white_matter",
    ]
    table = dict(zip(names, np.random.default_rng(0).normal(size=(8, 100)), strict=True))
    table |= {
        "framewise_displacement": 1.0 * (np.arange(100) == 9),
        "non_steady_state_outlier00": np.eye(100)[0],
    }
    write_tsv(
        dataset.path(dataset.derived, "sub-01_task-x_run-2_desc-confounds_regressors.tsv"), table
    )
    Path("filter.json").write_text('{"bold": {"run": "02", "session": null, "datatype": "func"}}')
    succeed(
        *dataset.command(
            "--confound-strategy",
            "simple",
            "--fd-threshold",
            0.5,
            "--bids-filter-file",
            "filter.json",
            "--participant_label",
            "sub-01",
        )
    )
    settings = read_json("results/sub-01/sub-01_task-x_space-MNI305_summary.json")["settings"]
    assert (len(settings["confounds"]), settings["censored_volumes"]) == (26, [0, 9])


def test_exit_codes(dataset):
    dataset.add("sub-01_task-x")
    Path("empty").mkdir()
    assert_refused(run("bids", "empty", "results", "participant"), code=16)
    assert_refused(run(*dataset.command(level="session")), code=17)
    assert_refused(run(*dataset.command("--participant-label", "09")), "'09'", code=18)
    assert_refused(run(*dataset.command("--task-id", "y")), code=18)
    assert_refused(run(*dataset.command(level="group")), "participant level first", code=18)
    assert_refused(run("bids", "nowhere", "results", "participant"), code=66)
    for out in (dataset.raw, dataset.derived, dataset.raw / "sub-01/out"):
        assert_refused(
            run(*dataset.command("--derivatives", dataset.derived, out=out)),
            "never written to",
            code=73,
        )


@pytest.mark.parametrize(
    ("space", "given", "written"),
    [
        ("space-fsLR_den-91k", "dtseries.nii", "dscalar.nii"),
        ("hemi-L_space-fsaverage5", "func.gii", "func.gii"),
    ],
)
def test_surfaces_at_both_levels(dataset, space, given, written):
    for subject in ("sub-01", "sub-02", "sub-03"):
        study = dataset.add(f"{subject}_task-x")
        surface_file(
            study.data[0].reshape(120, -1).T,
            dataset.path(dataset.derived, f"{subject}_task-x_{space}_bold.{given}").relative_to(
                Path.cwd()
            ),
        )
    for level in ("participant", "group"):
        succeed(
            *dataset.command("--space", "fsLR" if "fsLR" in space else "fsaverage5", level=level)
        )
    assert Path(
        f"results/group/task-x_{space}_contrast-a_stat-z_desc-fdr_statmap.{written}"
    ).exists()


def test_the_group_level_is_a_one_sample_test_with_fdr(dataset):
    for number in range(1, 7):
        dataset.add(f"sub-0{number}_task-x_run-1")
    succeed(*dataset.command())
    succeed(*dataset.command("--compare", "a", "b", level="group"))
    test = stats.ttest_1samp(
        [z_of(f"sub-0{n}_task-x_space-MNI305", stat="effect") for n in range(1, 7)], 0
    )
    stem = "results/group/task-x_space-MNI305_"
    assert_same(load(f"{stem}contrast-a_stat-t_statmap.nii.gz"), test.statistic)
    survivors = load(f"{stem}contrast-a_stat-z_desc-fdr_statmap.nii.gz").ravel() != 0
    np.testing.assert_array_equal(
        survivors, stats.false_discovery_control(test.pvalue.ravel()) <= 0.05
    )
    assert read_json(f"{stem}compare-aVsB/summary.json")["subjects"] == 6
