"""The report of `dmopt group`: each term's map and clusters, and the cells' means.

A *term* is one test of a contrast: of the mean, the groups, a repeated measure (`within`), their
interaction or a covariate. A *cell* is a group at one level of the repeated measure. A term's
`survivors` are the number of locations that pass its corrected threshold.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.files import FilePath
from ..io.images.spaces import Grid, NamedRegions
from ..io.stored.groups import GroupAnalysisSummary, TermResult
from ..io.stored.responses import Cohort
from ..io.stored.results import Folder
from ..io.tables.table import Table, read_table
from ..measures.cluster_table import listed_clusters
from ..measures.neighbours import is_a_row
from .brain import Underlay, map_figure, regions_figure, signed_figure
from .canvas import Picture, draw_zero_line, nth_colour, shortened
from .contrast import (
    MOST_CONTRASTS,
    REGIONS_CAPTION,
    add_undrawn_contrasts,
    correction_phrase,
    interval_half_width,
)
from .methods_text import subjects_phrase
from .page import Page, Section, with_colon

_REGIONS_DRAWN = 8  # for each contrast; regions.tsv has all
_MARKERS = "osD^v<>"
_LEVEL_WIDTH = 0.7  # of the room between two groups, for the levels of one
_JITTER = 0.05  # of that room, to either side, so that subjects do not hide each other
_TERMS_OF_CELLS = ("mean", "groups", "within", "interaction")  # which the cells' means can show
_UNITS_TEXT = (
    "“% if sustained” is the signal change that a long block would level at. One trial of 1 s "
    "peaks at a fifth of that, and 'dmopt compare' gives such peaks."
)


def _draw_means(axes: Any, positions: Array, effects: Array) -> None:
    """Draw the mean of a group's effects (subjects × levels), with its 95 % interval."""
    n_subjects = len(effects)
    standard_errors = effects.std(axis=0, ddof=1) / n_subjects**0.5
    half_widths = interval_half_width(standard_errors, n_subjects - 1)
    means = effects.mean(axis=0)
    axes.errorbar(positions, means, yerr=half_widths, color="black", marker="o", capsize=4)


def _label_cells(axes: Any, groups: Sequence[str], levels: Sequence[str], offsets: Array) -> None:
    ticks = []
    labels = []
    for index, group in enumerate(groups):
        for level, offset in zip(levels, offsets, strict=True):
            ticks.append(index + offset)
            label = f"{shortened(level, max_length=10)}\n{shortened(group, max_length=12)}"
            labels.append(label.strip())
    font_size = 9 if len(ticks) < 7 else 7
    axes.set_xticks(ticks, labels, fontsize=font_size)


def _cells_figure(title: str, unit: str, cohort: Cohort, effects: Array) -> Picture:
    """Plot each cell's mean with its 95 % interval, and each subject.

    A cell is a group at one level of a repeated measure. `effects` is subjects × levels.
    """
    groups = cohort.group_names or [""]
    levels = cohort.within or [""]
    n_subjects = len(effects)
    n_levels = len(levels)
    subject_groups = np.array(cohort.groups or [""] * n_subjects)
    centred_levels = np.arange(n_levels) - (n_levels - 1) / 2
    offsets = centred_levels * _LEVEL_WIDTH / n_levels * 1.3
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, n_subjects)

    def paint(axes: Any) -> None:
        has_all_levels = np.isfinite(effects).all(axis=1)
        for index, group in enumerate(groups):
            is_member = (subject_groups == group) & has_all_levels
            group_effects = effects[is_member]
            positions = index + offsets
            axes.plot(
                positions[:, None] + jitter[is_member],
                group_effects.T,
                linewidth=0.5,
                markersize=3,
                alpha=0.4,
                color=nth_colour(index),
                marker=_MARKERS[index % len(_MARKERS)],
            )
            if len(group_effects) > 1:
                _draw_means(axes, positions, group_effects)
        _label_cells(axes, groups, levels, offsets)
        draw_zero_line(axes)
        axes.set(title=shortened(title, max_length=55), ylabel=f"effect ({unit})")
        axes.set(xlim=(-0.6, len(groups) - 0.4))

    return Picture(f"{title}: the mean effect and each subject's", paint)


def _effects_by(
    table: Table, columns: Sequence[str], cohort: Cohort
) -> dict[tuple[str, ...], Array]:
    """Return a tidy table's effects as subjects × levels, for each combination of its `columns`."""
    keys = zip(*map(table.text, columns), strict=True)
    effects_by_key = defaultdict(list)
    for key, effect in zip(keys, table.numbers("effect"), strict=True):
        effects_by_key[key].append(effect)
    shape = (len(cohort.subjects), -1)
    return {key: np.reshape(effects, shape) for key, effects in effects_by_key.items()}


def _term_text(results: Folder[GroupAnalysisSummary], term: TermResult) -> str:
    threshold = correction_phrase(results.summary.correction)
    if term.survivors:
        outcome = f"{term.survivors:,} of {results.masked_space.counted()} pass {threshold}."
    else:
        least_p = term.least_corrected_p
        outcome = f"Nothing passes {threshold}; the least corrected p is {least_p:.2g}."
    effects = "; ".join(term.effects)
    return f"{term.kind} test of {effects}, on {term.dof:g} degrees of freedom. {outcome}"


def _draw_term_map(
    section: Section, results: Folder[GroupAnalysisSummary], underlay: Underlay, term: TermResult
) -> None:
    """Draw a term's effect in each region, or else its z wherever that passes."""
    masked_space = results.masked_space
    title = section.title
    z = results.read(f"{term.folder}/z")
    passes = results.read(f"{term.folder}/thresholded_z") != 0
    if isinstance(masked_space.space, NamedRegions) and term.kind == "t":
        effects = results.read(f"{term.folder}/effect")
        variances = results.read(f"{term.folder}/variance")
        half_widths = interval_half_width(np.sqrt(variances), term.dof)
        unit = f"effect ({results.summary.unit})"
        section.paragraphs.append(REGIONS_CAPTION)
        section.draw(regions_figure, masked_space, effects, title, unit, half_widths, passes)
    elif term.survivors:
        passing_z = np.where(passes, z, np.nan)
        section.draw(map_figure, masked_space, passing_z, title, "z score", underlay.background)
        if isinstance(masked_space.space, Grid) and not is_a_row(masked_space):
            section.draw(signed_figure, underlay, z, passes, title, "z score")


def _add_term(
    page: Page,
    results: Folder[GroupAnalysisSummary],
    underlay: Underlay,
    term: TermResult,
    peak_effects: Array,
) -> None:
    """Add a term's map, its clusters, and the subjects' effects at its peak."""
    analysis = results.summary
    section = page.add(f"{term.contrast}: {term.term}", _term_text(results, term))
    _draw_term_map(section, results, underlay, term)
    if not term.survivors:
        return
    clusters_file = results.path.parent / term.folder / "clusters.tsv"
    if clusters_file.exists():
        section.rows = listed_clusters(clusters_file, results.masked_space)
    if term.term in _TERMS_OF_CELLS:
        section.paragraphs.append(
            "The plot is of the strongest location. That was selected for its effect, which it is "
            "likely to overstate; regions that were chosen beforehand do not."
        )
        title = f"{section.title}, at {term.peak}"
        section.draw(_cells_figure, title, analysis.unit, analysis.cohort, peak_effects)


def _finite_or_none(value: float) -> float | None:
    if not np.isfinite(value):
        return None
    return float(value)


def _region_rows_by_contrast(tests: Table, unit: str) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of region_tests.tsv under the page's headings, for each contrast."""
    terms = tests.text("term")
    regions = tests.text("region")
    effects = tests.numbers("effect")
    p_values = tests.numbers("p")
    fdr_p_values = tests.numbers("fdr_p")
    rows_by_contrast = defaultdict(list)
    for index, contrast in enumerate(tests.text("contrast")):
        row = {
            "Region": regions[index],
            "Term": terms[index],
            f"Effect ({unit})": _finite_or_none(effects[index]),
            "p": float(p_values[index]),
            "FDR p": float(fdr_p_values[index]),
        }
        rows_by_contrast[contrast].append(row)
    return rows_by_contrast


def _add_regions(
    page: Page, folder: Path, analysis: GroupAnalysisSummary, contrasts: list[str]
) -> None:
    """Add each contrast's tests and cell means in the regions that the user chose."""
    cohort = analysis.cohort
    effects = _effects_by(read_table(folder / "regions.tsv"), ("contrast", "region"), cohort)
    test_rows = _region_rows_by_contrast(read_table(folder / "region_tests.tsv"), analysis.unit)
    for contrast in contrasts:
        regions = [region for name, region in effects if name == contrast]
        drawn = regions[:_REGIONS_DRAWN]
        section = page.add(
            f"{contrast}: regions",
            "Black shows each cell's mean and its 95 % interval, not adjusted for covariates. The "
            "false discovery rate is over the regions, for each term.",
            rows=[row for row in test_rows[contrast] if row["Region"] in drawn],
        )
        if len(regions) > len(drawn):
            section.paragraphs.append(
                f"These are the first {len(drawn)} of {len(regions)} regions; regions.tsv and "
                "region_tests.tsv have all."
            )
        for region in drawn:
            title = f"{contrast} in {region}"
            section.draw(_cells_figure, title, analysis.unit, cohort, effects[contrast, region])


def _add_coverage(page: Page, results: Folder[GroupAnalysisSummary]) -> None:
    """Add a map of how many subjects have each location, unless all have all."""
    counts = results.read("coverage")
    if counts.min() < len(results.summary.cohort.subjects):
        section = page.add("Coverage", "A location is tested on the subjects who have it.")
        section.draw(map_figure, results.masked_space, counts, "Subjects with data", "subjects")


def analysis_page(summary: FilePath, title: str = "", links: Mapping[str, str] = {}) -> Page:
    """Build the report of `dmopt group`. `links` lead from their words to other pages."""
    results = Folder(summary, GroupAnalysisSummary)
    analysis = results.summary
    cohort = analysis.cohort
    folder = results.path.parent
    subjects = subjects_phrase(cohort)
    if cohort.within:
        subjects += f", at {', '.join(cohort.within)}"
    subtitle = f"{subjects}; {results.masked_space.counted()}."
    page = Page(with_colon("Group results", title), subtitle, analysis.warnings, links=links)

    underlay = Underlay(results.masked_space, results.read("background"))
    contrasts = list(dict.fromkeys(term.contrast for term in analysis.terms))
    drawn_contrasts = contrasts[:MOST_CONTRASTS]
    peak_effects = _effects_by(read_table(folder / "peaks.tsv"), ("contrast", "term"), cohort)
    for term in analysis.terms:
        if term.contrast in drawn_contrasts:
            _add_term(page, results, underlay, term, peak_effects[term.contrast, term.term])
    add_undrawn_contrasts(page, contrasts)
    if (folder / "regions.tsv").exists():
        _add_regions(page, folder, analysis, drawn_contrasts)
    _add_coverage(page, results)
    page.add("Methods", *analysis.methods)
    if "sustained" in analysis.unit:
        page.add("Units", _UNITS_TEXT)
    return page
