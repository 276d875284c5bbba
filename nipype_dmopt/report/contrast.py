"""A contrast's section, in the report of a subject or of a group."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..io.images.spaces import NamedRegions
from ..io.stored.results import Folder
from ..io.stored.summaries import ContrastResult, GroupContrast
from ..options.group import CorrectionOptions
from .brain import Underlay, cluster_rows, passing, regions_figure, signed_figure
from .page import Page, Section

MOST_CONTRASTS = 12


def corrected_by(options: CorrectionOptions) -> str:
    if options.correction == "fdr":
        return f"a false discovery rate of {options.fdr:g}"
    by = {"max": "the maximum statistic", "cluster": "cluster mass", "tfce": "TFCE"}
    return f"a family-wise error rate of {options.fwe_alpha:g}, by {by[options.correction]}"


def add_z_map(
    page: Page,
    entry: ContrastResult | GroupContrast,
    results: Folder[Any],
    ground: Underlay,
    rate: float,
) -> Section:
    """A contrast's thresholded map and clusters."""
    masked_space, z = results.masked_space, results.values("z", entry.label)
    shown = passing(entry, z, results)
    test = f"{entry.kind} test, {entry.dof:g} degree{'s' * (entry.dof != 1)} of freedom."
    rule = f"a {'two-sided ' * (entry.kind == 't')}false discovery rate of {rate:g}"
    if isinstance(entry, GroupContrast) and entry.correction:
        rule = corrected_by(entry.correction)
    found = f"Nothing passes {rule}; the largest |z| is {np.abs(z).max():.1f}."
    if count := int(shown.sum()):
        least, verb = np.abs(z[shown]).min(), "passes" if count == 1 else "pass"
        found = f"{count:,} of {masked_space.counted()} {verb} {rule} (|z| ≥ {least:.2f})."
    rows = cluster_rows(results, entry.label, z, shown)
    section = page.add(f"Contrast: {entry.name}", f"{test} {found}", rows=rows)
    if isinstance(masked_space.space, NamedRegions) and entry.kind == "t":
        reach = stdtrit(entry.dof, 0.975) * np.sqrt(results.values("variance", entry.label))
        section.paragraphs.append("Blue regions pass. The lines are uncorrected 95 % intervals.")
        effects = results.values("effect", entry.label)
        return section.draw(
            regions_figure, masked_space, effects, entry.name, "effect", reach, shown
        )
    return section.draw(signed_figure, ground, z, shown, entry.name, "z score")


def name_the_others(page: Page, names: list[str]) -> None:
    if others := names[MOST_CONTRASTS:]:
        page.add("Other contrasts", f"These have maps but are not drawn here: {', '.join(others)}.")
