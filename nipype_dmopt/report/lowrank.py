"""The report of the low-rank comparison."""

from collections.abc import Sequence

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.images.spaces import Grid
from ..io.stored.results import Folder
from ..io.stored.summaries import Cluster, ComparisonSummary
from ..io.tables.table import read_table
from ..options.first_level import DataOptions
from ..options.lowrank import LowRankOptions, SplineOptions
from .brain import map_figure, position
from .canvas import Picture, curves
from .methods_text import correction_sentence, data_sentences, with_references
from .page import Page

_CLUSTERS_DRAWN, _CLUSTERS_LISTED = 6, 15


def _responses(results: Folder[ComparisonSummary], cluster: Cluster, unit: str) -> Picture:
    table = read_table(results.path.with_name("cluster_responses.tsv"), "time")
    lines = {
        name: (table.numbers("time"), table.numbers(f"cluster{cluster.cluster}_{name}"))
        for name in results.summary.conditions
    }
    title = (
        cluster.region
        or f"Cluster {cluster.cluster} ({results.masked_space.counted(cluster.voxels)})"
    )
    return curves(title, ("time from onset (s)", f"signal ({unit})"), lines)


def _add_clusters(page: Page, results: Folder[ComparisonSummary], unit: str) -> None:
    found, masked_space, (first, second) = (
        results.summary,
        results.masked_space,
        results.summary.conditions,
    )
    rows = [
        {
            "Cluster": each.cluster,
            "Voxels": each.voxels,
            "At (x, y, z in mm)" if isinstance(masked_space.space, Grid) else "At": position(
                masked_space, each.location
            ),
            f"Height ({unit})": each.height_difference,
            "Latency (s)": each.latency_difference,
            **({"Corrected p": each.corrected_p} if found.permutations else {}),
        }
        for each in found.clusters[:_CLUSTERS_LISTED]
    ]
    section = page.add(
        "Where the responses differ",
        f"{masked_space.counted(found.selected_voxels)} in "
        f"{counted(found.cluster_count, 'cluster')}. "
        f"Differences are {first} minus {second}: positive where {first} is higher, or later. "
        "Responses that are too unlike have no latency.",
        rows=rows,
    )
    selected, background = results.read("selected_mask") > 0, results.read("background")
    for name, measure in (("height", unit), ("latency", "s")):
        shown = np.where(selected, results.read(f"{name}_difference"), np.nan)
        labels = f"Difference in {name}", f"{name} ({measure})"
        section.draw(map_figure, masked_space, shown, *labels, background)
    section = page.add(
        "Each cluster's responses",
        f"The mean response to a trial of {found.trial_duration:.3g} s. The voxels were selected "
        "for their difference, so its size here is likely to be overstated.",
    )
    for cluster in found.clusters[:_CLUSTERS_DRAWN]:
        section.draw(_responses, results, cluster, unit)


def _sentences(found: ComparisonSummary) -> Sequence[str]:
    splines, options = found.settings.options[SplineOptions], found.settings.options[LowRankOptions]
    rule = "chosen by the paper's rule" if options.selection == "paper" else "fixed beforehand"
    selection = f"by the group-sparsity penalty, {rule}; no error rate was controlled"
    if options.selection == "permutation":
        selection = "by a permutation test, with the shapes relearned in each flip"
    sharing = "had their own" if options.separate_shapes else "shared their"
    whitened = "Each run was prewhitened by its median noise model."
    return [
        f"Responses from {splines.window[0]:g} to {splines.window[1]:g} s were modelled with cubic "
        f"B-splines in a low-rank multivariate GLM of rank {options.rank} (Zhang et al. 2018), "
        f"in which the two conditions {sharing} shapes.",
        f"Voxels were selected {selection}.",
        correction_sentence(options, found.permutations) if found.permutations else "",
        whitened * (splines.whitening != "none"),
        "The first run was prepared as follows, and the others alike.",
        *data_sentences(found.settings),
    ]


def comparison_page(summary: FilePath, title: str) -> Page:
    results = Folder(summary, ComparisonSummary)
    found, masked_space = results.summary, results.masked_space
    unit = (
        "% of one trial"
        if found.settings.options[DataOptions].scaling == "percent"
        else "data units"
    )
    about = f"{title}{': ' * bool(title)}{counted(found.subjects, 'subject')}, "
    f"{masked_space.counted()}."
    page = Page(f"Comparison: {' and '.join(found.conditions)}", about, found.warnings)
    if found.selected_voxels:
        _add_clusters(page, results, unit)
    else:
        section = page.add(
            "No difference was found",
            "No voxel was selected. That does not show that the responses are equal.",
        )
        nothing, background = np.full(found.voxels, np.nan), results.read("background")
        section.draw(map_figure, masked_space, nothing, "The voxels tested", "", background)
    page.add("Methods", *with_references(list(_sentences(found))))
    return page
