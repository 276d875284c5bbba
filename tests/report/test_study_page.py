"""The bad subjects of a study are the first that its page shows."""

from html import unescape
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.reports import simulated_summaries
from nipype_dmopt.measures.overview import Overview
from nipype_dmopt.report.page import write_page
from nipype_dmopt.report.study import study_page
from tests.helpers import SHAPE, read_json, read_tsv, run, succeed, write_image, write_tsv

NAME = "<img src=x onerror=alert(1)>"
PAGE = "results/group/task-x_space-MNI305_study.html"


def test_three_bad_subjects_in_200(opened, tab, tmp_path):
    subjects = simulated_summaries(200, noisy=17, late=101, censored=188)
    opened(write_page(tmp_path, lambda: study_page(Overview(subjects), "x", {})), 4)
    first = tab.locator("table").first.locator("tbody tr").all_inner_texts()
    assert sorted(first) == [
        "sub-0017\ta large required effect, much noise",
        "sub-0101\ta late response",
        "sub-0188\tmany censored volumes",
    ]
    rows = tab.locator(".sortable tbody tr")
    assert rows.count() == 200 and tab.locator(".marked").count() == 4
    for _, is_first in zip(range(2), (True, False), strict=True):
        tab.get_by_role("button", name="Response delay").click()
        assert rows.first.inner_text().startswith("sub-0101") == is_first


def test_from_the_group_to_a_bad_subjects_report(dataset, opened, tab):
    for number in range(1, 7):
        study = dataset.add(f"sub-0{number}_task-x", names=[NAME, "b"], size=2)
        steps = np.where(np.arange(100) % 5 == 4, 1.0 * (number == 4), 0.1)
        path = dataset.path(dataset.derived, f"sub-0{number}_task-x_desc-confounds_timeseries.tsv")
        write_tsv(path, {"framewise_displacement": steps})
    with open(dataset.path(dataset.raw, "sub-06_task-x_events.tsv"), "a") as file:
        file.write(study.events[0].read_text().splitlines(True)[1] * 3)
    dataset.path(dataset.raw, "sub-07_task-x_events.tsv").write_text("onset\tduration\n5\t1\n")
    flags = "--fd-threshold", 0.5, "--confound-strategy", "none"
    run(*dataset.command(*flags))
    succeed(
        "bids",
        dataset.raw,
        "results",
        "participant",
        "--participant-label",
        "04",
        "--method",
        "canonical",
        *flags,
    )
    assert "'sub-04'" in succeed("bids", dataset.raw, "results", "group").out

    table = read_tsv("results/group/task-x_space-MNI305_study.tsv").set_index("participant_id")
    assert table.censored_volumes.tolist() == [0, 0, 0, 20, 0, 0]
    np.testing.assert_allclose(table.motion, [0.08, 0.08, 0.08, 0.28, 0.08, 0.08])
    assert table.stands_out_for.dropna().index.tolist() == ["sub-04", "sub-06"]

    opened("results/group/task-x_space-MNI305_report.html", 2)
    tab.get_by_role("link", name="Check the subjects").click()
    text = opened(tab.url.removeprefix("file://"), 3)
    assert "no results for 'sub-07'" in text and "exact repeats" in text and NAME[:15] in text
    tab.locator(".sortable tbody tr").first.get_by_role("link").click()
    assert tab.locator("h1").inner_text() == "First-level results: sub-04_task-x_space-MNI305"
    assert NAME in opened(tab.url.removeprefix("file://"), 9)


def test_subjects_in_their_own_spaces_still_get_their_page(dataset):
    for number in (1, 2):
        study = dataset.add(f"sub-0{number}_task-x")
        path = dataset.path(
            dataset.derived, f"sub-0{number}_task-x_space-MNI305_desc-preproc_bold.nii.gz"
        )
        nib.Nifti1Image(study.data[0], np.diag([number, 2, 2, 1])).to_filename(path)
    succeed(*dataset.command("--tr", 2))
    assert "same grid" in run("bids", dataset.raw, "results", "group").err
    assert "too few for one to stand out" in Path(PAGE).read_text()


def test_what_one_subject_costs_the_group_is_said(dataset):
    for number in range(1, 6):
        dataset.add(f"sub-0{number}_task-x_run-1")
    dataset.path(dataset.raw, "sub-02_task-x_run-2_events.tsv").write_text(
        "onset\tduration\n5\t1\n"
    )
    succeed(*dataset.command("--contrast", "d=a-b"))
    (lost,) = read_json("results/sub-02/sub-02_task-x_space-MNI305_summary.json")["warnings"][:1]
    assert "run-2_events.tsv has events and no preprocessed BOLD" in lost

    mask = dataset.path(dataset.derived, "sub-03_task-x_run-1_space-MNI305_desc-brain_mask.nii.gz")
    write_image(mask, np.indices(SHAPE)[0] < 3)
    again = "--participant-label", "03", "--contrast"
    succeed(*dataset.command("--smoothing-fwhm", 4, *again, "d=a-b"))
    said = succeed("bids", dataset.raw, "results", "group").err
    assert "'sub-03' (50%) hold only that much" in said
    assert "4.0 for 'sub-03'; 0.0 for 4 others" in unescape(Path(PAGE).read_text())

    succeed(*dataset.command(*again, "d=b-a"))
    assert "for 'sub-03'" in run("bids", dataset.raw, "results", "group").err
    assert "has different weights" in Path(PAGE).read_text()


def test_the_volumes_of_runs_that_are_alike_are_all_counted(dataset):
    for name in ("sub-01_task-x_run-1", "sub-01_task-x_run-2", "sub-02_task-x_run-1"):
        dataset.add(name)
    succeed(*dataset.command())
    succeed("bids", dataset.raw, "results", "group")
    assert list(read_tsv("results/group/task-x_space-MNI305_study.tsv").volumes) == [200, 100]
