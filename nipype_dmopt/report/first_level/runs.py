"""The sections of a first-level report that let a user check its inputs: the runs and the mask."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import counted
from ...glm.volume_weights import FEWEST_LOCATIONS
from ...io.images.bold import open_bold
from ...io.images.spaces import Grid
from ...io.stored.results import Results
from ...options.first_level import DataOptions, NoiseOptions
from ..brain.outline import outline_figure
from ..canvas import Picture
from ..design_figures import correlation_figure, design_figure
from ..page import Page, Section
from .course import course_figure


def _row(number: int, run: Results, unit: str) -> dict[str, Any]:
    facts, quality = run.summary.settings.runs[0], run.summary.quality
    return {
        "Run": number,
        "Volumes": facts.volumes,
        "Censored": len(facts.censored_volumes),
        "Mean motion (mm)": quality and quality.motion,
        f"Noise SD ({unit})": quality and quality.noise,
        "Lag-1 correlation": quality and quality.lag1,
        "Degrees of freedom": run.summary.dof,
    }


def _part(number: int, run: Results) -> Section:
    made, facts, bold = run.design, run.summary.settings.runs[0], run.summary.runs[0].bold
    design, added = made.design, len(made.added_columns)
    text = f"Its design has {counted(len(design.names), 'column')}."
    text += " Those named 'optimized' absorb differences in the response's shape." * bool(added)
    part = Section(f"Run {number}: {Path(bold[0]).name}" if bold else f"Run {number}", [text])
    part.draw(lambda: course_figure(run.estimates.course(), facts))
    part.draw(design_figure, design, facts.tr, "Design matrix")
    return part.draw(correlation_figure, design, design.n_interest + added) if number == 1 else part


def _about_weights(run: Results) -> str:
    if run.options[NoiseOptions].volume_weights == "none":
        return "All volumes have the same weight."
    if run.summary.voxels < FEWEST_LOCATIONS:
        return (
            f"All volumes have the same weight, since in fewer than {FEWEST_LOCATIONS} locations a "
            "noisy volume cannot be told from a large response."
        )
    return "Noisy volumes have a weight below 1. The residuals are shown before that weighting."


def add_runs(page: Page, runs: Sequence[Results], unit: str) -> None:
    is_censored = any(run.summary.settings.runs[0].censored_volumes for run in runs)
    section = page.add(
        "Runs and their designs",
        "Residuals should look like even noise. Stripes across them show motion, artefacts or "
        f"events that the design misses.{' Censored volumes are orange.' * is_censored}",
        _about_weights(runs[0]),
        rows=[_row(number, run, unit) for number, run in enumerate(runs, 1)],
    )
    section.parts = [_part(number, run) for number, run in enumerate(runs, 1)]


def add_mask(page: Page, results: Results) -> None:
    if not isinstance(results.masked_space.space, Grid):
        return
    source = "The mask was given."
    if not any(run.mask for run in results.summary.runs):
        source = "The mask is automatic, for the brain alone. Check that it cuts off no cortex."
        if results.options[DataOptions].auto_mask == "bright":
            source = (
                "The mask is automatic, and keeps every bright voxel. If its outline takes in the "
                "scalp, give a --mask, or pass --auto-mask brain."
            )

    def outline() -> Picture:
        volume = next(open_bold(results.summary.runs[0].bold or ()).read())
        return outline_figure(results.masked_space, volume)

    page.add("Mask", source).draw(outline)
