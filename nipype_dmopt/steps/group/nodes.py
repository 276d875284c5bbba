"""Fit a Stats Model's nodes above the run level, from the runs' maps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...glm.estimates import Estimate, fixed_effects
from ...io.bids.stats_model import StatsModel, is_a_mean
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import Region
from ...io.inheritance import Entry
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import Group, GroupSettings
from ...model.contrasts import distinct_labels, label_of
from .graph import Fitting, Graph, Input
from .statistics import Tested, by_precision, least_squares, write_test
from .subjects import coverage_notes, disagreements


@dataclass(frozen=True)
class Maps:
    """Where an input's effect and variance lie, and the runs that it comes from."""

    effect: Path
    variance: Path
    dof: float
    runs: tuple[Results, ...]


def run_inputs(
    model: StatsModel, every: Iterable[Results]
) -> tuple[dict[str, list[Input]], dict[Input, Maps]]:
    """Each run node's t contrasts, and their maps."""
    single: dict[object, Results] = {}
    for results in sorted(every, key=lambda each: each.prefix.count("_")):
        if len(results.summary.runs) == 1:  # a lone run's maps also stand as its subject's
            single[results.summary.runs[0].bold, entities_of(results).get("node")] = results
    names = {label_of(node["Name"]): node["Name"] for node in model.run_nodes}
    inputs, maps = {name: list[Input]() for name in names.values()}, {}
    for results in sorted(single.values(), key=lambda each: each.prefix):
        entities = entities_of(results)
        node = (
            names.get(entities.get("node", ""))
            if len(names) > 1
            else None
            if "node" in entities
            else min(inputs)
        )
        for entry in (entry for entry in results.contrasts if entry.kind == "t" and node):
            inputs[str(node)].append(each := Input(entry.name, entities))
            files = (results.file(map_stem(stat, entry.label)) for stat in ("effect", "variance"))
            maps[each] = Maps(next(files), next(files), entry.dof, (results,))
    return inputs, maps


def entities_of(results: Results) -> dict[str, str]:
    return Entry.of(Path(f"{results.prefix}bold")).written


def _region(inputs: Sequence[Maps]) -> Region:
    inside, space = read_map(inputs[0].variance)
    for each in inputs:
        variance, own = read_map(each.variance)
        require_same_space(space, inputs[0].variance, own, each.variance)
        inside = (inside > 0) & (variance > 0)
    if not inside.any():
        raise InputError("The inputs of a model's node share no voxel. Give data in one space.")
    return Region(space, np.flatnonzero(inside))


def _tests(
    fitting: Fitting, maps: dict[Input, Maps], region: Region
) -> Iterator[tuple[Input, Tested]]:
    def read(each: Maps) -> Estimate:
        effect, variance = (
            read_map(path)[0][region.locations] for path in (each.effect, each.variance)
        )
        return Estimate(
            effect[:, None].astype(float), variance[:, None, None].astype(float), each.dof
        )

    rows = [fixed_effects(read(maps[each]) for each in row) for row in fitting.rows]
    for output, contrast in fitting.contrasts.items():
        test = fitting.matrix, contrast.weights, "F" if contrast.test == "F" else "t"
        if fitting.weighs_by_variance:
            yield output, by_precision(rows, *test)
        else:
            yield output, least_squares(np.array([row.effect[:, 0] for row in rows]), *test)


def _prefix(fitting: Fitting, model: StatsModel) -> str:
    """The first plain mean across subjects has the names that it would have with no model."""
    means = [n for n in model.higher if is_a_mean(n) and not model.is_within_subjects(n)]
    entities = dict(fitting.entities)
    if [fitting.node] != means[:1]:
        entities["node"] = entities.get("node", "") + label_of(fitting.node["Name"])
    return "".join(
        f"{label_of(key)}-{value if value.isalnum() else label_of(value)}_"
        for key, value in entities.items()
    )


def _described(fitting: Fitting, rate: float) -> str:
    how = (
        "by precision-weighted fixed effects"
        if fitting.weighs_by_variance
        else "by least squares in nilearn"
    )
    columns = ", ".join("an intercept" if x == 1 else x for x in fitting.node["Model"]["X"])
    return (
        f"The Stats Model's node {fitting.node['Name']!r}, with {columns}, was fitted {how}. Maps "
        f"were thresholded at a false discovery rate of {rate:g}, two-sided for t."
    )


def _fit_together(
    fittings: Sequence[Fitting], maps: dict[Input, Maps], folder: Path, rate: float | None
) -> Writer:
    """Groups whose maps share a prefix. With no `rate`, only what later nodes need is written."""
    inputs = [maps[each] for fitting in fittings for row in fitting.rows for each in row]
    runs, region = list(dict.fromkeys(run for each in inputs for run in each.runs)), _region(inputs)
    settings = GroupSettings(
        rate or 0, runs[0].summary.settings, _described(fittings[0], rate or 0)
    )
    paths = [str(run.path) for run in runs]
    writer, entries = Writer(folder, {"settings": settings, "inputs": paths}), []
    labels = distinct_labels([out.contrast for each in fittings for out in each.contrasts])
    for fitting in fittings:
        own = tuple(
            dict.fromkeys(run for row in fitting.rows for each in row for run in maps[each].runs)
        )
        for output, test in _tests(fitting, maps, region):
            stems = [map_stem(stat, labels[output.contrast]) for stat in ("effect", "variance")]
            if rate and fitting.contrasts[output].test != "pass":
                names = (output.contrast, labels[output.contrast])
                subjects = len({r.path.parent for r in own})
                entries.append(write_test(writer, region, names, test, subjects, rate))
            elif test.kind == "t":
                for stem, stat in zip(stems, ("effect", "variance"), strict=True):
                    writer.map(
                        stem, region, test.maps[stat], statistic=stat, contrast=output.contrast
                    )
            effect, variance = (folder / (stem + region.space.extension) for stem in stems)
            maps[output] = Maps(effect, variance, test.dof, own)
    if rate:
        writer.map("mask", region, 1.0, description="the voxels analysed in every input")
        notes = [note for each in fittings for note in each.notes]
        if "sub" not in fittings[0].entities:
            notes += [*disagreements(runs), *coverage_notes(runs, region)]
        summary = Group(
            contrasts=entries,
            subjects=len({run.path.parent for run in runs}),
            voxels=len(region.locations),
            extension=region.space.extension,
            warnings=list(dict.fromkeys(notes)),
            settings=settings,
            inputs=paths,
        )
        writer.summary(summary)
    return writer


def fit_nodes(
    graph: Graph,
    maps: dict[Input, Maps],
    wanted: Callable[[Fitting], bool],
    rate: float,
    folder: Path,
) -> Iterator[tuple[str, Writer]]:
    """The `wanted` results, each with the prefix of its names."""
    needed, groups = set[Input](), defaultdict[tuple[str, str], list[Fitting]](list)
    for fitting in reversed(graph.fittings):
        if wanted(fitting) or needed.intersection(fitting.contrasts):
            needed.update(each for row in fitting.rows for each in row)
            groups[fitting.node["Name"], _prefix(fitting, graph.model)].insert(0, fitting)
    order = [node["Name"] for node in (*graph.model.run_nodes, *graph.model.higher)]
    for number, key in enumerate(sorted(groups, key=lambda key: (order.index(key[0]), key[1]))):
        is_wanted = wanted(groups[key][0])
        writer = _fit_together(groups[key], maps, folder / str(number), rate if is_wanted else None)
        if is_wanted:
            yield key[1], writer
