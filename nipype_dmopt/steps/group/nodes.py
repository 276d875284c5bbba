"""Fit a Stats Model's nodes above the run level, from the runs' maps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, independent_columns
from ...decompositions import pinv
from ...errors import InputError
from ...glm.estimates import Estimate, fixed_effects
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import Region
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, Group, GroupSettings
from ...model.contrasts import distinct_labels, label_of
from .graph import ModelGraph, NodeDesign, NodeInput
from .late_contrasts import RunCombination, share_a_run, trace
from .statistics import GroupTest, by_precision, least_squares, with_unequal_variances, write_test
from .subjects import coverage_notes, disagreements, entities_of, require_comparable


@dataclass(frozen=True)
class InputMaps:
    """Where an input's effect and variance lie, and the runs that it comes from."""

    effect: Path
    variance: Path
    dof: float
    runs: tuple[Results, ...]
    traced: RunCombination | None = None  # where it can be traced back to one subject's runs


def run_inputs(
    model: StatsModel, every: Iterable[Results]
) -> tuple[dict[str, list[NodeInput]], dict[NodeInput, InputMaps]]:
    """Each run node's t contrasts, and their maps.

    A contrast between conditions of different runs comes from the results that combine the most.
    """
    single, across = dict[object, Results](), dict[object, tuple[Results, ContrastResult]]()
    for results in sorted(every, key=lambda each: each.prefix.count("_")):
        runs, tag = results.summary.runs, entities_of(results).get("node")
        if len(runs) == 1:  # a lone run's maps also stand as its subject's
            single[runs[0].bold, tag] = results
        for entry in (entry for entry in results.contrasts if entry.across_runs):
            for run in runs:
                across.setdefault((run.bold, tag, entry.name), (results, entry))
    pairs = [(results, entry) for results in single.values() for entry in results.contrasts]
    pairs += {
        (results, entry.name): (results, entry) for results, entry in across.values()
    }.values()
    names = {label_of(node.name): node.name for node in model.run_nodes}
    inputs, maps = {name: list[NodeInput]() for name in names.values()}, {}
    for results, entry in sorted(pairs, key=lambda pair: pair[0].prefix):
        entities = entities_of(results)
        node = names.get(entities.get("node", ""))
        if len(names) == 1:
            node = None if "node" in entities else min(inputs)
        if entry.kind == "t" and node:
            inputs[node].append(each := NodeInput(entry.name, entities))
            files = (results.file(map_stem(stat, entry.label)) for stat in ("effect", "variance"))
            traced = None if entry.across_runs else RunCombination.of_run(results, entry.name)
            maps[each] = InputMaps(next(files), next(files), entry.dof, (results,), traced)
    return inputs, maps


def _region(inputs: Sequence[InputMaps]) -> Region:
    inside, space = read_map(inputs[0].variance)
    for each in inputs:
        variance, own = read_map(each.variance)
        require_same_space(space, inputs[0].variance, own, each.variance)
        inside = (inside > 0) & (variance > 0)
    if not inside.any():
        raise InputError("The inputs of a model's node share no voxel. Give data in one space.")
    return Region(space, np.flatnonzero(inside))


def _traced(
    fitting: NodeDesign, maps: dict[NodeInput, InputMaps], weights: Array
) -> tuple[RunCombination | None, bool]:
    """A fixed-effects contrast in terms of the runs, and whether one run is in several rows."""
    inputs = [traced for row in fitting.rows for each in row if (traced := maps[each].traced)]
    if not fitting.weighs_by_variance or len(inputs) != len(fitting.rows):
        return None, False
    rows = weights[independent_columns(weights.T)]
    return trace(inputs, fitting.matrix, rows), share_a_run(inputs)


def _tests(
    fitting: NodeDesign, maps: dict[NodeInput, InputMaps], region: Region
) -> Iterator[tuple[NodeInput, GroupTest, RunCombination | None]]:
    def read(each: InputMaps) -> Estimate:
        effect, variance = (
            read_map(path)[0][region.locations] for path in (each.effect, each.variance)
        )
        return Estimate(
            effect[:, None].astype(float), variance[:, None, None].astype(float), each.dof
        )

    rows = [fixed_effects(read(maps[each]) for each in row) for row in fitting.rows]
    effects, matrix = np.array([row.effect[:, 0] for row in rows]), fitting.matrix
    for output, contrast in fitting.contrasts.items():
        weights, kind = contrast.weights, "F" if contrast.test == "F" else "t"
        traced, is_late = _traced(fitting, maps, weights)
        if traced and is_late:
            test = GroupTest.of(traced.at(region.locations), kind)
        elif fitting.weighs_by_variance:
            test = by_precision(rows, matrix, weights, kind)
        elif fitting.is_within_units(contrast):
            own = np.vstack(
                [weights @ pinv(matrix[unit]) @ effects[unit] for unit in fitting.units]
            )
            test = least_squares(own, np.ones((len(own), 1)), np.eye(1), kind)
        elif (groups := fitting.variance_groups(contrast)) is not None:
            test = with_unequal_variances(effects, matrix, weights, kind, groups)
        else:
            test = least_squares(effects, matrix, weights, kind)
        yield output, test, traced


def _prefix(fitting: NodeDesign, model: StatsModel) -> str:
    """The first plain mean across subjects has the names that it would have with no model."""
    means = [n for n in model.higher if n.is_a_mean and not model.is_within_subjects(n)]
    entities = dict(fitting.entities)
    if [fitting.node] != means[:1]:
        entities["node"] = entities.get("node", "") + label_of(fitting.node.name)
    return "".join(
        f"{label_of(key)}-{value if value.isalnum() else label_of(value)}_"
        for key, value in entities.items()
    )


def _described(fitting: NodeDesign, rate: float) -> str:
    how, contrasts = "by least squares in nilearn", fitting.contrasts.values()
    if fitting.weighs_by_variance:
        how = "by precision-weighted fixed effects"
    elif any(fitting.variance_groups(each) is not None for each in contrasts):
        how = "by least squares, with a variance for each group (Welch's and Johansen's tests)"
    columns = ", ".join("an intercept" if x == 1 else x for x in fitting.node.model.X)
    return (
        f"The Stats Model's node {fitting.node.name!r}, with {columns}, was fitted {how}. Maps "
        f"were thresholded at a false discovery rate of {rate:g}, two-sided for t."
    )


def _fit_together(
    fittings: Sequence[NodeDesign],
    maps: dict[NodeInput, InputMaps],
    folder: Path,
    rate: float | None,
) -> Writer:
    """Groups whose maps share a prefix. With no `rate`, only what later nodes need is written."""
    inputs = [maps[each] for fitting in fittings for row in fitting.rows for each in row]
    runs = list(dict.fromkeys(run for each in inputs for run in each.runs))
    if len({run.path.parent for run in runs}) > 1:
        require_comparable(runs[0])
    region = _region(inputs)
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
        for output, test, traced in _tests(fitting, maps, region):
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
            maps[output] = InputMaps(effect, variance, test.dof, own, traced)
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
    graph: ModelGraph,
    maps: dict[NodeInput, InputMaps],
    wanted: Callable[[NodeDesign], bool],
    rate: float,
    folder: Path,
) -> Iterator[tuple[str, Writer]]:
    """The `wanted` results, each with the prefix of its names."""
    needed, groups = set[NodeInput](), defaultdict[tuple[str, str], list[NodeDesign]](list)
    for fitting in reversed(graph.fittings):
        if wanted(fitting) or needed.intersection(fitting.contrasts):
            needed.update(each for row in fitting.rows for each in row)
            groups[fitting.node.name, _prefix(fitting, graph.model)].insert(0, fitting)
    order = [node.name for node in (*graph.model.run_nodes, *graph.model.higher)]
    for number, key in enumerate(sorted(groups, key=lambda key: (order.index(key[0]), key[1]))):
        is_wanted = wanted(groups[key][0])
        writer = _fit_together(groups[key], maps, folder / str(number), rate if is_wanted else None)
        if is_wanted:
            yield key[1], writer
