"""A contrast's section, in the report of a subject or of a group.

`z` and `passes` have an entry for each location of the mask, and a location *passes* if it survives
the correction for multiple tests. The `underlay` is the grey image that maps lie on.
"""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..io.images.spaces import MaskedSpace, NamedRegions
from ..io.stored.results import Folder
from ..io.stored.summaries import ContrastResult, GroupContrast
from ..options.group import CorrectionOptions
from .brain import Underlay, cluster_rows, passing, regions_figure, signed_figure
from .page import Page, Section

MOST_CONTRASTS = 12  # that a page draws; a round number that keeps it small
REGIONS_CAPTION = "Blue regions pass. The lines are uncorrected 95 % intervals."
_UPPER_QUANTILE = 0.975  # of a two-sided 95 % interval
_FWE_STATISTICS = {"max": "the maximum statistic", "cluster": "cluster mass", "tfce": "TFCE"}


def interval_half_width(standard_error: Array, dof: float) -> Array:
    """Return half the width of a 95 % interval: Student's t(0.975, dof) · standard error."""
    return stdtrit(dof, _UPPER_QUANTILE) * standard_error


def correction_phrase(options: CorrectionOptions) -> str:
    """Name a group's correction for multiple tests, in words that can follow "Nothing passes"."""
    if options.correction == "fdr":
        return f"a false discovery rate of {options.fdr:g}"
    statistic = _FWE_STATISTICS[options.correction]
    return f"a family-wise error rate of {options.fwe_alpha:g}, by {statistic}"


def _threshold_phrase(contrast: ContrastResult | GroupContrast, fdr: float) -> str:
    if isinstance(contrast, GroupContrast) and contrast.correction:
        return correction_phrase(contrast.correction)
    if contrast.kind == "t":
        return f"a two-sided false discovery rate of {fdr:g}"
    return f"a false discovery rate of {fdr:g}"


def _test_sentence(contrast: ContrastResult | GroupContrast) -> str:
    degrees = "degree" if contrast.dof == 1 else "degrees"
    return f"{contrast.kind} test, {contrast.dof:g} {degrees} of freedom."


def _outcome_sentence(masked_space: MaskedSpace, z: Array, passes: Array, threshold: str) -> str:
    n_passing = int(passes.sum())
    if not n_passing:
        largest_z = np.abs(z).max()
        return f"Nothing passes {threshold}; the largest |z| is {largest_z:.1f}."
    least_z = np.abs(z[passes]).min()
    verb = "passes" if n_passing == 1 else "pass"
    locations = f"{n_passing:,} of {masked_space.counted()}"
    return f"{locations} {verb} {threshold} (|z| ≥ {least_z:.2f})."


def add_z_map(
    page: Page,
    contrast: ContrastResult | GroupContrast,
    results: Folder[Any],
    underlay: Underlay,
    fdr: float,
) -> Section:
    """Add a section with a contrast's thresholded map and its clusters, and return it.

    The text names the false discovery rate `fdr`, unless a group's contrast has its own correction.
    """
    masked_space = results.masked_space
    z = results.values("z", contrast.label)
    passes = passing(contrast, z, results)
    outcome = _outcome_sentence(masked_space, z, passes, _threshold_phrase(contrast, fdr))
    section = page.add(
        f"Contrast: {contrast.name}",
        f"{_test_sentence(contrast)} {outcome}",
        rows=cluster_rows(results, contrast.label, z, passes),
    )
    if isinstance(masked_space.space, NamedRegions) and contrast.kind == "t":
        variances = results.values("variance", contrast.label)
        half_widths = interval_half_width(np.sqrt(variances), contrast.dof)
        effects = results.values("effect", contrast.label)
        section.paragraphs.append(REGIONS_CAPTION)
        section.draw(
            regions_figure, masked_space, effects, contrast.name, "effect", half_widths, passes
        )
    else:
        section.draw(signed_figure, underlay, z, passes, contrast.name, "z score")
    return section


def add_undrawn_contrasts(page: Page, all_names: list[str]) -> None:
    """Add a section that names the contrasts after the first `MOST_CONTRASTS`, if there are any."""
    undrawn = all_names[MOST_CONTRASTS:]
    if undrawn:
        text = f"These have maps but are not drawn here: {', '.join(undrawn)}."
        page.add("Other contrasts", text)
