"""The report of the low-rank comparison.

It shows where two conditions' responses differ in height or latency (Zhang et al. 2018, "the
paper"; docs/methods.md, "LowRankGLM"). The *selected* voxels are those where they are found to
differ.
"""

from typing import Any

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.images.spaces import Grid
from ..io.stored.results import Folder
from ..io.stored.summaries import Cluster, ComparisonSummary
from ..io.tables.table import read_table
from ..options.lowrank import LowRankOptions, SplineOptions
from .brain import map_figure, position
from .canvas import ONSET_AXIS, Picture, curves
from .methods_text import correction_sentence, data_sentences, trial_unit, with_references
from .page import Page, with_colon

_CLUSTERS_DRAWN = 6
_CLUSTERS_LISTED = 15


def _responses_figure(results: Folder[ComparisonSummary], cluster: Cluster, unit: str) -> Picture:
    """Plot the two conditions' mean responses in one cluster."""
    table = read_table(results.path.with_name("cluster_responses.tsv"), "time")
    times = table.numbers("time")
    lines = {}
    for condition in results.summary.conditions:
        lines[condition] = (times, table.numbers(f"cluster{cluster.cluster}_{condition}"))
    title = cluster.region
    if not title:
        title = f"Cluster {cluster.cluster} ({results.masked_space.counted(cluster.voxels)})"
    return curves(title, (ONSET_AXIS, f"signal ({unit})"), lines)


def _cluster_row(results: Folder[ComparisonSummary], cluster: Cluster, unit: str) -> dict[str, Any]:
    masked_space = results.masked_space
    position_heading = "At"
    if isinstance(masked_space.space, Grid):
        position_heading = "At (x, y, z in mm)"
    row = {
        "Cluster": cluster.cluster,
        "Voxels": cluster.voxels,
        position_heading: position(masked_space, cluster.location),
        f"Height ({unit})": cluster.height_difference,
        "Latency (s)": cluster.latency_difference,
    }
    if results.summary.permutations:
        row["Corrected p"] = cluster.corrected_p
    return row


def _add_differences(page: Page, results: Folder[ComparisonSummary], unit: str) -> None:
    """Add the table of clusters, and the maps of the differences in height and latency."""
    comparison = results.summary
    masked_space = results.masked_space
    first, second = comparison.conditions
    clusters = comparison.clusters[:_CLUSTERS_LISTED]
    section = page.add(
        "Where the responses differ",
        f"{masked_space.counted(comparison.selected_voxels)} in "
        f"{counted(comparison.cluster_count, 'cluster')}. "
        f"Differences are {first} minus {second}: positive where {first} is higher, or later. "
        "Responses that are too unlike have no latency.",
        rows=[_cluster_row(results, cluster, unit) for cluster in clusters],
    )
    is_selected = results.read("selected_mask") > 0
    background = results.read("background")
    for measure, measure_unit in (("height", unit), ("latency", "s")):
        differences = np.where(is_selected, results.read(f"{measure}_difference"), np.nan)
        title = f"Difference in {measure}"
        bar_label = f"{measure} ({measure_unit})"
        section.draw(map_figure, masked_space, differences, title, bar_label, background)


def _add_cluster_responses(page: Page, results: Folder[ComparisonSummary], unit: str) -> None:
    comparison = results.summary
    section = page.add(
        "Each cluster's responses",
        f"The mean response to a trial of {comparison.trial_duration:.3g} s. The voxels were "
        "selected for their difference, so its size here is likely to be overstated.",
    )
    for cluster in comparison.clusters[:_CLUSTERS_DRAWN]:
        section.draw(_responses_figure, results, cluster, unit)


def _add_no_difference(page: Page, results: Folder[ComparisonSummary]) -> None:
    section = page.add(
        "No difference was found",
        "No voxel was selected. That does not show that the responses are equal.",
    )
    no_values = np.full(results.summary.voxels, np.nan)
    background = results.read("background")
    section.draw(map_figure, results.masked_space, no_values, "The voxels tested", "", background)


def _selection_phrase(options: LowRankOptions) -> str:
    if options.selection == "permutation":
        return "by a permutation test, with the shapes relearned in each flip"
    rule = "fixed beforehand"
    if options.selection == "paper":
        rule = "chosen by the paper's rule"
    return f"by the group-sparsity penalty, {rule}; no error rate was controlled"


def _methods_sentences(comparison: ComparisonSummary) -> list[str]:
    splines = comparison.settings.options[SplineOptions]
    options = comparison.settings.options[LowRankOptions]
    start, end = splines.window
    sharing = "had their own" if options.separate_shapes else "shared their"
    sentences = [
        f"Responses from {start:g} to {end:g} s were modelled with cubic "
        f"B-splines in a low-rank multivariate GLM of rank {options.rank} (Zhang et al. 2018), "
        f"in which the two conditions {sharing} shapes.",
        f"Voxels were selected {_selection_phrase(options)}.",
    ]
    if comparison.permutations:
        sentences.append(correction_sentence(options, comparison.permutations))
    if splines.whitening != "none":
        sentences.append("Each run was prewhitened by its median noise model.")
    sentences.append("The first run was prepared as follows, and the others alike.")
    return sentences + data_sentences(comparison.settings)


def comparison_page(summary: FilePath, title: str) -> Page:
    """Build the report of where two conditions' responses differ."""
    results = Folder(summary, ComparisonSummary)
    comparison = results.summary
    unit = trial_unit(comparison.settings)
    subjects = counted(comparison.subjects, "subject")
    subtitle = with_colon(title, f"{subjects}, {results.masked_space.counted()}.")
    conditions = " and ".join(comparison.conditions)
    page = Page(f"Comparison: {conditions}", subtitle, comparison.warnings)
    if comparison.selected_voxels:
        _add_differences(page, results, unit)
        _add_cluster_responses(page, results, unit)
    else:
        _add_no_difference(page, results)
    page.add("Methods", *with_references(_methods_sentences(comparison)))
    return page
