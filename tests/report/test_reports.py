"""Every kind of report, opened in headless Chromium."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.glm.false_discovery import fdr_survivors
from tests.datasets import Dataset, surface_file
from tests.helpers import Study, assert_same, statmap, succeed, write_image, write_tsv

NAMES = ["<script>", "$x^$"]


def test_fit(opened, tab):
    study = Study(runs=2, names=NAMES, delay=3.5, size=2)
    study.fit(
        "--smoothing-fwhm",
        3,
        "--dummy-scans",
        2,
        "--contrast",
        *NAMES,
        "any=<script>;$x^$",
        method="hybrid",
        report=True,
    )
    text = opened("out/report.html", 15)
    assert text.index("onsets are shifted") < text.index("Contrast: <script>")
    assert "Weights, row 2: $x^$ +1" in text and "Run 2: bold2.nii.gz" in text
    assert tab.locator(".part img[alt^=Design]").count() == 2
    for link in tab.locator("nav a").all():
        link.click()
        assert tab.locator(":target h2").inner_text() == link.inner_text()
    assert {"Response delay", "Learned shape", "Mask"} < set(tab.locator("nav a").all_inner_texts())
    assert all(
        words in text
        for words in (
            "3 mm FWHM",
            "2 volumes were censored",
            "Bai, Shen",
            "Pendse, Baum",
            "noise spectrum",
        )
    )


@pytest.mark.parametrize("kind", ["slice", "surface", "empty"])
@pytest.mark.slow
def test_unusual_results(opened, kind):
    study = Study(size=0 if kind == "empty" else 2)
    if kind == "slice":
        write_image(study.bold[0], study.data[0].reshape(12, 10, 1, -1), 2.0)
    if kind == "surface":
        study.bold = [surface_file(study.data[0].reshape(120, -1).T, "run.dtseries.nii")]
    study.fit("--noise-model", "ar1", report=True)
    text = opened("out/report.html", 9)
    assert ("Nothing passes" in text) == (kind == "empty")
    assert "pooled AR(1) model" in text and "Pendse" not in text


@pytest.mark.slow
def test_subject_group_and_comparison(opened):
    dataset = Dataset()
    for number in range(1, 8):
        dataset.add(f"sub-0{number}_task-x", names=NAMES, size=3)
    succeed(*dataset.command())
    succeed(
        "bids",
        dataset.raw,
        "results",
        "participant",
        "--participant-label",
        "01",
        "--method",
        "canonical",
    )
    succeed("bids", dataset.raw, "results", "group", "--compare", *NAMES)
    pages = sorted(Path("results").rglob("*report.html"))
    assert len(pages) == 3
    assert all("<script>" in opened(page, 2) for page in pages)


@pytest.mark.parametrize("kind", ["one group", "groups", "nothing"])
@pytest.mark.slow
def test_whole_responses(opened, kind):
    study = Study(7, names=NAMES, size=2 * (kind != "nothing"), delay=2.0)
    flags = ["--test", NAMES[0]]
    if kind == "groups":
        more = Study(7, names=NAMES, seed=1, size=0.5, delay=2.0, folder="more")
        study.bold, study.events = study.bold + more.bold, study.events + more.events
        flags += ["--groups", *["<b>x"] * 7, *["y"] * 7]
    succeed("compare", "--bold", *study.bold, "--events", *study.events, "--out", "out", *flags)
    text = opened("out/report.html", 1 + (kind != "nothing"))
    words = {"one group": "\tlater", "groups": "\tsmaller", "nothing": "\tcannot tell"}[kind]
    assert words in text and "The canonical test alone finds" in text and "Westfall and" in text
    assert ("Kleibergen and Paap (2006)" in text) == (kind == "groups")


def test_a_comparison_that_finds_nothing(opened):
    succeed(*Study(6, size=0).comparison("--no-first-level", report=True))
    assert "No difference was found" in opened("out/report.html", 1)


def test_plan_and_optimize(opened):
    study = Study(names=NAMES)
    succeed(
        "plan",
        "--events",
        *study.events,
        "--tr",
        2,
        "--volumes",
        100,
        "--sweep",
        "tr",
        "--sweep-values",
        1,
        2,
        "--effect",
        1,
        "--out",
        "plan",
    )
    assert "<script>" in opened("plan/report.html", 3)
    succeed("optimize", "--ramp", 200, 40, 50, "--shifts", 1, 30, "--out", "design")
    assert "Pendse" in opened("design/report.html", 7)


@pytest.mark.parametrize("broken", ["signed_figure", "cluster_rows"])
def test_a_figure_that_fails_never_costs_the_maps(study, monkeypatch, broken):
    monkeypatch.setattr(f"nipype_dmopt.report.contrast.{broken}", lambda *_: 1 / 0)
    study.fit(report=True)
    assert statmap("out", "a").max() > 4
    assert "The results are not affected" in Path("out/report.html").read_text()


def test_the_threshold_is_scipys():
    z = np.random.default_rng(0).normal(np.repeat([0, 3, -3], [800, 100, 100]))
    np.testing.assert_array_equal(
        fdr_survivors(z, two_sided=True),
        stats.false_discovery_control(2 * stats.norm.sf(abs(z))) <= 0.05,
    )


def test_single_trials(opened):
    study = Study(runs=2, names=NAMES, size=2)
    succeed("trials", "--bold", *study.bold, "--events", *study.events, "--out", "out")
    text = opened("out/report.html", 4)
    assert "least squares separate" in text and "share their errors" not in text


def write_blocks(study, names, trials):
    """Blocks of 12 s, each of so many `trials`."""
    starts = np.arange(4, 190, 18)
    table = {
        "onset": np.add.outer(starts, np.arange(trials) * 12 / trials).ravel(),
        "duration": 12 / trials,
        "trial_type": np.repeat(np.resize(list(names), len(starts)), trials),
    }
    write_tsv(study.events[0], table)


def test_trials_in_blocks_are_not_called_reliable(opened, study):
    write_blocks(study, "ab", 6)
    succeed("trials", "--bold", *study.bold, "--events", *study.events, "--out", "out")
    assert "share their errors" in opened("out/report.html", 4)


@pytest.mark.slow
def test_the_methods_claim_no_correction_that_was_not_made(opened, study):
    study.fit(report=True, method="optimized")
    assert "The design was optimised" in opened("out/report.html", 9)
    study = Study(names="abcdefghijklmn", volumes=40)  # no room for a column more for each
    study.fit("--noise-model", "ols", report=True, method="optimized")
    assert "changed nothing in these runs" in opened("out/report.html", 9)
    study.fit("--noise-model", "ols", out="plain")
    plain = statmap("plain", "a", "effect")
    assert_same(statmap("out", "a", "effect"), plain)


@pytest.mark.parametrize("delay", [0.0, 2.5])
def test_a_canonical_response_is_good_news(opened, delay):
    outcome = succeed(*Study(delay=delay, size=2).command(report=True, method="adaptive"))
    text, fits = opened("out/report.html", 9), delay == 0
    assert ("timing fits" in text) == ("timing fits" in outcome.out) == fits
    assert "1 run, 120 voxels" in text and "Fitted 1 run and 120 voxels" in outcome.out
    assert not fits or ("There are no warnings." in text and not outcome.err)
