"""Every kind of report, opened in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.report.brain import fdr_survivors
from nipype_dmopt.steps.simulate import write_image
from tests.datasets import Dataset, surface_file
from tests.helpers import Study, need, statmap, succeed

NAMES = ["<script>", "$x^$"]
VIEWER = """<iframe src="{page}" width="375" height="800" onload="
  const page = this.contentDocument, images = [...page.images];
  document.querySelector('pre').textContent = JSON.stringify({{
    text: page.body.innerText, scripts: page.scripts.length, images: images.length,
    broken: images.filter(i => !i.naturalWidth || !i.alt).length,
    fetched: this.contentWindow.performance.getEntriesByType('resource').map(r => r.name),
    linked: [...page.querySelectorAll('[src],[href]')]
      .map(e => e.src || e.href).filter(u => !u.startsWith('data:')),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth}})">
</iframe><pre></pre>"""


def opened(page, images):
    """The page's text, once it is seen to be whole, offline and no wider than a phone."""
    need(shutil.which("chromium"), "Chromium")
    Path("viewer.html").write_text(VIEWER.format(page=Path(page).absolute().as_uri()))
    flags = (
        "--headless --disable-gpu --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --disable-quic"
    )
    command = [
        "chromium",
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        "--allow-file-access-from-files",
    ]
    command += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--user-data-dir=profile",
        "--dump-dom",
        Path("viewer.html").absolute().as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom, re.DOTALL)[1]))
    text = seen.pop("text")
    assert seen.pop("images") >= images
    assert seen == {"scripts": 0, "broken": 0, "fetched": [], "linked": [], "overflow": 0}
    assert "could not be" not in text
    return text


def test_fit():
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
    order = [
        "Warnings",
        "onsets are shifted",
        "Contrast: <script>",
        "Required effects",
        "Robustness",
        "Learned shape",
        "Noise",
        "Methods",
    ]
    assert [text.index(words) for words in order] == sorted(text.index(words) for words in order)
    assert all(
        words in text
        for words in (
            "3 mm FWHM",
            "2 volume(s) were censored",
            "Bai, Shen",
            "Pendse, Baum",
            "noise spectrum",
        )
    )


@pytest.mark.parametrize("kind", ["slice", "surface", "empty"])
def test_unusual_results(kind):
    study = Study(size=0 if kind == "empty" else 2)
    if kind == "slice":
        write_image(study.bold[0], study.data[0].reshape(12, 10, 1, -1), 2.0)
    if kind == "surface":
        study.bold = [surface_file(study.data[0].reshape(120, -1).T, "run.dtseries.nii")]
    study.fit("--noise-model", "ar1", report=True)
    text = opened("out/report.html", 9)
    assert ("Nothing passes" in text) == (kind == "empty")
    assert "as AR(1)" in text and "Pendse" not in text


def test_subject_group_and_comparison():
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


def test_a_comparison_that_finds_nothing():
    succeed(*Study(6, size=0).comparison("--no-first-level", report=True))
    assert "No difference was found" in opened("out/report.html", 1)


def test_plan_and_optimize():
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


@pytest.mark.parametrize("broken", ["map_figure", "cluster_rows"])
def test_a_figure_that_fails_never_costs_the_maps(study, monkeypatch, broken):
    monkeypatch.setattr(f"nipype_dmopt.report.first_level.{broken}", lambda *_: 1 / 0)
    study.fit(report=True)
    assert statmap("out", "a").max() > 4
    assert "The results are not affected" in Path("out/report.html").read_text()


def test_the_threshold_is_scipys():
    z = np.random.default_rng(0).normal(np.repeat([0, 3, -3], [800, 100, 100]))
    np.testing.assert_array_equal(
        fdr_survivors(z, True), stats.false_discovery_control(2 * stats.norm.sf(abs(z))) <= 0.05
    )


def test_single_trials():
    study = Study(runs=2, names=NAMES, size=2)
    succeed("trials", "--bold", *study.bold, "--events", *study.events, "--out", "out")
    assert "least squares separate" in opened("out/report.html", 4)
