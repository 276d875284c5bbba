"""The study's page for many subjects: its time, its size, and its false alarms."""

import shutil
import time

import numpy as np
from playwright.sync_api import sync_playwright

from nipype_dmopt.io.stored.provenance import RunFacts, RunFiles, Settings
from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.io.stored.summaries import ContrastResult, Delay, FirstLevelSummary, Quality
from nipype_dmopt.measures.overview import Overview
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.report.page import write_page
from nipype_dmopt.report.study import study_page
from nipype_dmopt.steps.group.subjects import fitted_results


def simulated_summaries(count, noisy=None, late=None, censored=None, seed=0):
    """Subjects that vary as healthy ones do, but for those with the numbers given."""
    rng, subjects = np.random.default_rng(seed), {}
    for number in range(1, count + 1):
        noise = np.exp(rng.normal(0, 0.12)) * (2.5 if number == noisy else 1)
        delay = rng.normal(0, 0.5) + 4 * (number == late)
        lost = range(rng.poisson(80 if number == censored else 4))
        contrast = ContrastResult(
            name="task",
            rows=({"task": 1.0},),
            kind="t",
            run_weights=None,
            label="task",
            rank=1,
            dof=500,
            peak_z=8.0,
            median_required=2 * noise,
        )
        subjects[f"sub-{number:04}"] = FirstLevelSummary(
            settings=Settings(
                OptionsInForce(DataOptions()), [RunFacts(2.0, 1.0, 128.0, 300, [], [*lost])] * 2
            ),
            inputs=(RunFiles(), RunFiles()),
            contrasts=[contrast],
            required_effects=[],
            delay=Delay(500, delay, (delay - 0.5, delay + 0.5)),
            quality=Quality(noise, 0.3, float(np.exp(rng.normal(-2, 0.25)))),
            voxels=int(rng.normal(230_000, 4000)),
            extension=".nii.gz",
            warnings=[],
        )
    return subjects


def study_page_of(count, work):
    work.mkdir()
    for label, summary in simulated_summaries(count, 1, 2, 3).items():
        (work / label).mkdir()
        write_record(work / label / f"{label}_summary.json", summary)
    start = time.perf_counter()
    overview = Overview(
        {results.path.parent.name: results.summary for results in fitted_results(work, ())}
    )
    page = write_page(work, lambda: study_page(overview, "simulated", {}))
    figures = {
        "seconds to read the summaries and write it": time.perf_counter() - start,
        "MB": page.stat().st_size / 1e6,
        "bad subjects among the first three": len({0, 1, 2}.intersection(overview.order[:3])),
        "others that are marked": sum(map(bool, map(overview.matters, overview.order))) - 3,
    }
    if chromium := shutil.which("chromium"):
        with sync_playwright() as playwright:
            tab = playwright.chromium.launch(executable_path=chromium).new_page()
            start = time.perf_counter()
            tab.goto(page.as_uri())
            tab.locator(".sortable tbody tr").last.bounding_box()
            figures["seconds to open"] = time.perf_counter() - start
    return figures


def study_page_of_1000(_, work):
    return study_page_of(1000, work / "page")
