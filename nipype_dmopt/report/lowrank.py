"""The reports across subjects: one-sample tests, and the low-rank comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.files import FilePath
from ..io.images.bold import read_map
from ..io.stored.results import Results
from ..io.tables.table import read_table
from .brain import count_of, map_figure, position
from .canvas import Picture, curves
from .first_level import MOST_CONTRASTS, add_z_map
from .methods_text import data_sentences, first_level_sentences, with_references
from .page import Page, renamed

_CLUSTERS_DRAWN = 6


def group_page(summary: FilePath, title: str) -> Page:
    results = Results(summary, "group")
    content, region = results.content, results.region
    rate = content["settings"]["fdr"]
    page = Page(
        f"Group results: {title}",
        f"{content['subjects']} subjects, {count_of(region)}.",
        content["warnings"],
    )
    for entry in results.contrasts[:MOST_CONTRASTS]:
        z = results.values("z", entry["label"])
        shown = np.abs(z) >= np.float32(entry["fdr_threshold"] or np.inf)
        add_z_map(page, entry, region, z, shown, np.ones(len(z)), rate)
    tested = (
        f"The {content['subjects']} subjects' effects were tested against zero by one-sample t "
        "tests in nilearn, "
        f"at a two-sided false discovery rate of {rate:g}."
    )
    first = first_level_sentences(content["settings"]["first_level"], 1)
    page.add(
        "Methods", *with_references([tested, "The first subject was fitted as follows.", *first])
    )
    return page


def _from_table(
    results: Results, name: str, title: str, labels: tuple[str, str], columns: Mapping[str, str]
) -> Picture:
    table = read_table(results.path.with_name(name), "time")
    return curves(
        title,
        labels,
        {label: (table.numbers("time"), table.numbers(key)) for label, key in columns.items()},
    )


def _selection_sentence(content: Mapping[str, Any]) -> str:
    settings = content["settings"]
    if settings["selection"] == "permutation":
        return (
            f"Voxels were selected at a family-wise error rate of {settings['fwe_alpha']:g}, by "
            "the maximum statistic over "
            f"{content['permutations']} sign flips of the subjects' differences, with the shapes "
            "relearned in each."
        )
    rule = "chosen by the paper's rule" if settings["selection"] == "paper" else "fixed beforehand"
    return (
        f"Voxels were selected by the group-sparsity penalty, {rule}; no error rate was controlled."
    )


def comparison_page(summary: FilePath, title: str) -> Page:
    results = Results(summary, "comparison")
    content, region, settings = results.content, results.region, results.content["settings"]
    pair, unit = content["conditions"], "%" if settings["scaling"] == "percent" else "data units"
    about = (
        f"{title}{': ' * bool(title)}{content['subjects']} subject(s), "
        f"{content['voxels']:,} voxels."
    )
    page = Page(f"Comparison: {pair[0]} and {pair[1]}", about, content["warnings"])

    def values(stem: str) -> Array:
        return read_map(results.file(stem))[0][region.locations]

    selected, background = values("selected_mask") > 0, values("background")
    if not selected.any():
        section = page.add(
            "No difference was found",
            "No voxel was selected. That does not show that the responses are equal.",
        )
        section.draw(
            map_figure, region, np.full(len(selected), np.nan), "The voxels tested", "", background
        )
    else:
        headings = {
            "cluster": "Cluster",
            "voxels": "Voxels",
            "place": "At (x, y, z in mm)",
            "height_difference": f"Height ({unit})",
            "latency_difference": "Latency (s)",
            "corrected_p": "Corrected p",
        }
        section = page.add(
            "Where the responses differ",
            f"{selected.sum():,} voxels in {content['cluster_count']} cluster(s). Differences are "
            f"{pair[0]} minus {pair[1]}: "
            f"positive where {pair[0]} is higher, or later.",
            rows=renamed(
                [
                    row | {"place": position(region, row["location"])}
                    for row in content["clusters"][:15]
                ],
                headings,
            ),
        )
        for name, measure in (("height", unit), ("latency", "s")):
            shown = np.where(selected, values(f"{name}_difference"), np.nan)
            section.draw(
                map_figure,
                region,
                shown,
                f"Difference in {name}",
                f"{name} ({measure})",
                background,
            )
        section = page.add(
            "Each cluster's responses",
            f"The mean response to a trial of {content['trial_duration']:.3g} s. The voxels were "
            "selected for their "
            "difference, so its size here is likely to be overstated.",
        )
        for row in content["clusters"][:_CLUSTERS_DRAWN]:
            columns = {name: f"cluster{row['cluster']}_{name}" for name in pair}
            heading = f"Cluster {row['cluster']} ({row['voxels']} voxels)"
            section.draw(
                _from_table,
                results,
                "cluster_responses.tsv",
                heading,
                ("time from onset (s)", f"signal ({unit})"),
                columns,
            )
    model = (
        f"Responses from {settings['window'][0]:g} to {settings['window'][1]:g} s were modelled "
        "with cubic B-splines in a "
        f"low-rank multivariate GLM of rank {settings['rank']} (Zhang et al. 2018), in which the "
        "two conditions "
        f"{'had their own' if settings['separate_shapes'] else 'shared their'} shapes."
    )
    whitened = "Each run was prewhitened by its most typical ARMA(1,1) noise model." * (
        settings["whitening"] != "none"
    )
    first = [
        "The first run was prepared as follows, and the others alike.",
        *data_sentences(settings),
    ]
    page.add("Methods", *with_references([model, _selection_sentence(content), whitened, *first]))
    return page
