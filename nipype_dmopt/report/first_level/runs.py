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


def _run_row(number: int, run: Results, unit: str) -> dict[str, Any]:
    facts = run.summary.settings.runs[0]
    quality = run.summary.quality  # may be None, which a table shows as a dash
    return {
        "Run": number,
        "Volumes": facts.volumes,
        "Censored": len(facts.censored_volumes),
        "Mean motion (mm)": quality and quality.motion,
        f"Noise SD ({unit})": quality and quality.noise,
        "Lag-1 correlation": quality and quality.lag1,
        "Degrees of freedom": run.summary.dof,
    }


def _run_section(number: int, run: Results) -> Section:
    """Return the part that shows one run over time, and its design."""
    design = run.design.design
    n_added = len(run.design.added_columns)
    facts = run.summary.settings.runs[0]
    bold_files = run.summary.runs[0].bold
    title = f"Run {number}"
    if bold_files:
        title += f": {Path(bold_files[0]).name}"
    text = f"Its design has {counted(len(design.names), 'column')}."
    if n_added:
        text += " Those named 'optimized' absorb differences in the response's shape."
    section = Section(title, [text])
    # The course is read inside `draw`, so that a failure costs only its figure.
    section.draw(lambda: course_figure(run.estimates.course(), facts))
    section.draw(design_figure, design, facts.tr, "Design matrix")
    if number == 1:
        section.draw(correlation_figure, design, design.n_interest + n_added)
    return section


def _volume_weights_text(run: Results) -> str:
    if run.options[NoiseOptions].volume_weights == "none":
        return "All volumes have the same weight."
    if run.summary.voxels < FEWEST_LOCATIONS:
        return (
            f"All volumes have the same weight, since in fewer than {FEWEST_LOCATIONS} locations a "
            "noisy volume cannot be told from a large response."
        )
    return "Noisy volumes have a weight below 1. The residuals are shown before that weighting."


def add_runs(page: Page, runs: Sequence[Results], unit: str) -> None:
    """Add a table of the runs, and for each run a part that unfolds."""
    text = (
        "Residuals should look like even noise. Stripes across them show motion, artefacts or "
        "events that the design misses."
    )
    if any(run.summary.settings.runs[0].censored_volumes for run in runs):
        text += " Censored volumes are orange."
    rows = [_run_row(number, run, unit) for number, run in enumerate(runs, start=1)]
    section = page.add("Runs and their designs", text, _volume_weights_text(runs[0]), rows=rows)
    section.parts = [_run_section(number, run) for number, run in enumerate(runs, start=1)]


def _mask_text(results: Results) -> str:
    if any(run.mask for run in results.summary.runs):
        return "The mask was given."
    if results.options[DataOptions].auto_mask == "bright":
        return (
            "The mask is automatic, and keeps every bright voxel. If its outline takes in the "
            "scalp, give a --mask, or pass --auto-mask brain."
        )
    return "The mask is automatic, for the brain alone. Check that it cuts off no cortex."


def _mask_figure(results: Results) -> Picture:
    bold = open_bold(results.summary.runs[0].bold or ())
    first_volume = next(bold.read())
    return outline_figure(results.masked_space, first_volume)


def add_mask(page: Page, results: Results) -> None:
    """Add the mask's outline over the first volume, unless the data are not volumes."""
    if isinstance(results.masked_space.space, Grid):
        section = page.add("Mask", _mask_text(results))
        section.draw(_mask_figure, results)
