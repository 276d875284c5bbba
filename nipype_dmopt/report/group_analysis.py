"""The report of `dmopt group`: each term's map and clusters, and the cells' means."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..errors import counted
from ..io.files import FilePath
from ..io.images.spaces import Grid, NamedRegions
from ..io.stored.groups import GroupAnalysisSummary, TermResult
from ..io.stored.responses import Cohort
from ..io.stored.results import Folder
from ..io.tables.table import Table, read_table
from ..measures.cluster_table import listed_clusters
from ..measures.neighbours import is_a_row
from .brain import Underlay, map_figure, regions_figure, signed_figure
from .canvas import COLOURS, GREY, Picture, short
from .contrast import MOST_CONTRASTS, corrected_by, name_the_others
from .page import Page

_REGIONS_DRAWN = 8  # for each contrast; regions.tsv has all
_MARKERS = "osD^v<>"
_LEVEL_WIDTH = 0.7  # of the room between two groups, for the levels of one


def cells_figure(title: str, unit: str, cohort: Cohort, effects: Array) -> Picture:
    """Each cell's mean with its 95 % interval, and each subject. `effects` is subjects × levels."""
    groups, levels = cohort.group_names or [""], cohort.within or [""]
    of_subjects = np.array(cohort.groups or [""] * len(effects))
    offsets = (np.arange(len(levels)) - (len(levels) - 1) / 2) * _LEVEL_WIDTH / len(levels) * 1.3
    jitter = np.random.default_rng(0).uniform(-0.05, 0.05, len(effects))

    def paint(axes: Any) -> None:
        for index, group in enumerate(groups):
            members = (of_subjects == group) & np.isfinite(effects).all(axis=1)
            values, places = effects[members], index + offsets
            style = {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % 7]}
            spots = places[:, None] + jitter[members]
            axes.plot(spots, values.T, linewidth=0.5, markersize=3, alpha=0.4, **style)
            if len(values) > 1:
                error = values.std(axis=0, ddof=1) / len(values) ** 0.5
                reach = stdtrit(len(values) - 1, 0.975) * error
                axes.errorbar(
                    places, values.mean(axis=0), reach, color="black", marker="o", capsize=4
                )
        ticks = [index + offset for index in range(len(groups)) for offset in offsets]
        names = [
            f"{short(level, 10)}\n{short(group, 12)}".strip()
            for group in groups
            for level in levels
        ]
        axes.set_xticks(ticks, names, fontsize=9 if len(ticks) < 7 else 7)
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set(title=short(title, 55), ylabel=f"effect ({unit})", xlim=(-0.6, len(groups) - 0.4))

    return Picture(f"{title}: the mean effect and each subject's", paint, 3.0)


def _effects_by(
    table: Table, columns: Sequence[str], cohort: Cohort
) -> dict[tuple[str, ...], Array]:
    """Subjects × levels, for each combination of a tidy table's `columns`."""
    values = defaultdict(list)
    keys = zip(*map(table.text, columns), strict=True)
    for key, effect in zip(keys, table.numbers("effect"), strict=True):
        values[key].append(effect)
    return {key: np.reshape(effects, (len(cohort.subjects), -1)) for key, effects in values.items()}


def _add_term(
    page: Page,
    results: Folder[GroupAnalysisSummary],
    ground: Underlay,
    term: TermResult,
    at_peak: Array,
) -> None:
    analysis, masked_space = results.summary, results.masked_space
    z = results.read(f"{term.folder}/z")
    passes = results.read(f"{term.folder}/thresholded_z") != 0
    title, rule = f"{term.contrast}: {term.term}", corrected_by(analysis.correction)
    outcome = f"Nothing passes {rule}; the least corrected p is {term.least_corrected_p:.2g}."
    if term.survivors:
        outcome = f"{term.survivors:,} of {masked_space.counted()} pass {rule}."
    section = page.add(
        title,
        f"{term.kind} test of {'; '.join(term.effects)}, on {term.dof:g} degrees of freedom. "
        f"{outcome}",
    )
    if isinstance(masked_space.space, NamedRegions) and term.kind == "t":
        effects = results.read(f"{term.folder}/effect")
        reach = stdtrit(term.dof, 0.975) * np.sqrt(results.read(f"{term.folder}/variance"))
        section.paragraphs.append("Blue regions pass. The lines are uncorrected 95 % intervals.")
        section.draw(
            regions_figure, masked_space, effects, title, f"effect ({analysis.unit})", reach, passes
        )
    elif term.survivors:
        shown = np.where(passes, z, np.nan)
        section.draw(map_figure, masked_space, shown, title, "z score", ground.background)
        if isinstance(masked_space.space, Grid) and not is_a_row(masked_space):
            section.draw(signed_figure, ground, z, passes, title, "z score")
    if not term.survivors:
        return
    if (clusters := results.path.parent / term.folder / "clusters.tsv").exists():
        section.rows = listed_clusters(clusters, masked_space)
    if term.term in ("mean", "groups", "within", "interaction"):
        section.paragraphs.append(
            "The plot is of the strongest location. That was selected for its effect, which it is "
            "likely to overstate; regions that were chosen beforehand do not."
        )
        section.draw(
            cells_figure, f"{title}, at {term.peak}", analysis.unit, analysis.cohort, at_peak
        )


def _add_regions(
    page: Page, folder: Path, analysis: GroupAnalysisSummary, contrasts: list[str]
) -> None:
    effects = _effects_by(
        read_table(folder / "regions.tsv"), ("contrast", "region"), analysis.cohort
    )
    tests = read_table(folder / "region_tests.tsv")
    columns = [
        *map(tests.text, ("contrast", "term", "region")),
        *map(tests.numbers, ("effect", "p", "fdr_p")),
    ]
    for contrast in contrasts:
        names = [region for of, region in effects if of == contrast]
        drawn = names[:_REGIONS_DRAWN]
        section = page.add(
            f"{contrast}: regions",
            "Black shows each cell's mean and its 95 % interval, not adjusted for covariates. The "
            "false discovery rate is over the regions, for each term.",
            f"These are the first {len(drawn)} of {len(names)} regions; regions.tsv and "
            "region_tests.tsv have all." * (len(names) > len(drawn)),
            rows=[
                {"Region": region, "Term": term, f"Effect ({analysis.unit})": _known(effect)}
                | {"p": float(p), "FDR p": float(fdr_p)}
                for of, term, region, effect, p, fdr_p in zip(*columns, strict=True)
                if of == contrast and region in drawn
            ],
        )
        for region in drawn:
            title = f"{contrast} in {region}"
            section.draw(
                cells_figure, title, analysis.unit, analysis.cohort, effects[contrast, region]
            )


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _described(cohort: Cohort) -> str:
    sizes = ", ".join(f"{count} {name}" for name, count in Counter(cohort.groups).items())
    levels = f", at {', '.join(cohort.within)}" if cohort.within else ""
    return counted(len(cohort.subjects), "subject") + f" ({sizes})" * bool(sizes) + levels


def analysis_page(summary: FilePath, title: str = "", links: Mapping[str, str] = {}) -> Page:
    results = Folder(summary, GroupAnalysisSummary)
    analysis, masked_space, folder = results.summary, results.masked_space, results.path.parent
    about = f"{_described(analysis.cohort)}; {masked_space.counted()}."
    page = Page(f"Group results{': ' * bool(title)}{title}", about, analysis.warnings, links=links)
    ground = Underlay(masked_space, results.read("background"))
    contrasts = list(dict.fromkeys(term.contrast for term in analysis.terms))
    peaks = _effects_by(read_table(folder / "peaks.tsv"), ("contrast", "term"), analysis.cohort)
    for term in analysis.terms:
        if term.contrast in contrasts[:MOST_CONTRASTS]:
            _add_term(page, results, ground, term, peaks[term.contrast, term.term])
    name_the_others(page, contrasts)
    if (folder / "regions.tsv").exists():
        _add_regions(page, folder, analysis, contrasts[:MOST_CONTRASTS])
    if (counts := results.read("coverage")).min() < len(analysis.cohort.subjects):
        section = page.add("Coverage", "A location is tested on the subjects who have it.")
        section.draw(map_figure, masked_space, counts, "Subjects with data", "subjects")
    units = (
        "“% if sustained” is the signal change that a long block would level at. One trial of 1 s "
        "peaks at a fifth of that, and 'dmopt compare' gives such peaks."
    )
    page.add("Methods", *analysis.methods)
    if "sustained" in analysis.unit:
        page.add("Units", units)
    return page
