"""Fit a Stats Model's nodes above the run level, from the runs' maps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array, independent_columns
from ...decompositions import pinv
from ...errors import InputError, listing
from ...glm.estimates import Estimate, fixed_effects
from ...inference.design import Hypothesis
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import MaskedSpace, Space
from ...io.stored.responses import Cohort
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, GroupSettings, GroupSummary
from ...model.contrasts import distinct_labels, label_of
from ...options.first_level import DataOptions
from ...options.group import CorrectionOptions
from ...report.methods_text import correction_sentence
from .coverage import had_by_most, mean_image
from .graph import ModelGraph, NodeGroup, NodeInput
from .late_contrasts import RunCombination, share_a_run, trace
from .statistics import (
    CorrectionPlan,
    GroupTest,
    across_subjects,
    by_precision,
    hypothesis_of,
    write_test,
)
from .subjects import disagreements, entities_of, require_comparable
from .wording import methods_of, timing_notes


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


def _has_data(inputs: Sequence[InputMaps], like: InputMaps, space: Space) -> Array:
    """Where all `inputs` have a variance. They must lie in the `space` of the map `like`."""
    inside = np.ones(space.size, bool)
    for each in inputs:
        variance, its_space = read_map(each.variance)
        require_same_space(space, like.variance, its_space, each.variance)
        inside &= variance > 0
    return inside


def _coverage(
    fittings: Sequence[NodeGroup], maps: dict[NodeInput, InputMaps]
) -> tuple[MaskedSpace, Array]:
    """The locations to test, and how many subjects have each of the whole space.

    A test across subjects needs most of them. Any other needs all of its inputs.
    """
    first = maps[fittings[0].rows[0][0]]
    space = read_map(first.variance)[1]
    is_tested, fewest = np.ones(space.size, bool), np.full(space.size, np.iinfo(np.int32).max)
    for fitting in fittings:
        counts = np.zeros(space.size, np.int32)
        for unit in fitting.units:
            inputs = [maps[each] for row in unit for each in fitting.rows[row]]
            counts += _has_data(inputs, first, space)
        total = len(fitting.units)
        is_enough = had_by_most(counts[None], np.array([total]))
        is_tested &= is_enough if fitting.can_spare_subjects else counts == total
        fewest = np.minimum(fewest, counts)
    if not is_tested.any():
        raise InputError("The inputs of a model's node share no voxel. Give data in one space.")
    meshes = first.runs[0].options[DataOptions].surface
    return MaskedSpace(space, np.flatnonzero(is_tested), meshes), fewest


def _traced(
    fitting: NodeGroup, maps: dict[NodeInput, InputMaps], weights: Array
) -> tuple[RunCombination | None, bool]:
    """A fixed-effects contrast in terms of the runs, and whether one run is in several rows."""
    inputs = [traced for row in fitting.rows for each in row if (traced := maps[each].traced)]
    if not fitting.weighs_by_variance or len(inputs) != len(fitting.rows):
        return None, False
    rows = weights[independent_columns(weights.T)]
    return trace(inputs, fitting.matrix, rows), share_a_run(inputs)


def _tests(
    fitting: NodeGroup,
    maps: dict[NodeInput, InputMaps],
    masked_space: MaskedSpace,
    correcting: CorrectionPlan | None,
) -> Iterator[tuple[NodeInput, GroupTest, RunCombination | None]]:
    def read(each: InputMaps) -> Estimate:
        effect, variance = (
            read_map(path)[0][masked_space.locations] for path in (each.effect, each.variance)
        )
        variance = np.where(variance > 0, variance, np.nan)
        effect = np.where(variance > 0, effect, np.nan)
        return Estimate(
            effect[:, None].astype(float), variance[:, None, None].astype(float), each.dof
        )

    rows = [fixed_effects(read(maps[each]) for each in row) for row in fitting.rows]
    effects, matrix = np.array([row.effect[:, 0] for row in rows]), fitting.matrix
    for output, contrast in fitting.contrasts.items():
        weights, kind = contrast.weights, "F" if contrast.test == "F" else "t"
        traced, is_late = _traced(fitting, maps, weights)
        if traced and is_late:
            test = GroupTest.of(traced.at(masked_space.locations), kind)
        elif fitting.weighs_by_variance:
            test = by_precision(rows, matrix, weights, kind)
        elif fitting.is_within_units(contrast):
            of_units = np.array(
                [weights @ pinv(matrix[unit]) @ effects[unit] for unit in fitting.units]
            )
            test = across_subjects(
                of_units, Hypothesis.of_the_mean(len(of_units)), kind, correcting
            )
        else:
            hypothesis = hypothesis_of(matrix, weights, fitting.variance_groups(contrast))
            test = across_subjects(effects[:, None], hypothesis, kind, correcting, fitting.owners)
        yield output, test, traced


def _prefix(fitting: NodeGroup, model: StatsModel) -> str:
    """The first plain mean across subjects has the names that it would have with no model."""
    means = [n for n in model.higher if n.is_a_mean and not model.is_within_subjects(n)]
    entities = dict(fitting.entities)
    if [fitting.node] != means[:1]:
        entities["node"] = entities.get("node", "") + label_of(fitting.node.name)
    return "".join(
        f"{label_of(key)}-{value if value.isalnum() else label_of(value)}_"
        for key, value in entities.items()
    )


def _described(fitting: NodeGroup) -> str:
    how, contrasts = "by least squares", fitting.contrasts.values()
    groups = [fitting.variance_groups(contrast) for contrast in contrasts]
    if fitting.weighs_by_variance:
        how = "by precision-weighted fixed effects"
    elif sizes := next((np.bincount(each).tolist() for each in groups if each is not None), None):
        how += (
            f", with a variance for each of its groups, of {listing(sizes)} subjects (Welch's "
            "test; Johansen 1980)"
        )
    columns = ", ".join("an intercept" if x == 1 else x for x in fitting.node.model.X)
    return (
        f"The Stats Model's node {fitting.node.name!r}, with {columns}, was fitted {how}. Its t "
        "tests were two-sided."
    )


def _compares_groups(fitting: NodeGroup, output: NodeInput) -> bool:
    """Whether a contrast is blind to what all subjects share, in a design that has groups."""
    weights, matrix = fitting.contrasts[output].weights, fitting.matrix
    is_blind = np.abs(weights @ pinv(matrix) @ np.ones(len(matrix))).max() < 1e-6
    tested = matrix[:, weights.any(axis=0)]
    is_between = "sub" not in fitting.entities and len(fitting.units) == len(matrix)
    return is_between and is_blind and np.isin(tested, (-1, 0, 1)).all().item()


def _fit_together(
    fittings: Sequence[NodeGroup],
    maps: dict[NodeInput, InputMaps],
    folder: Path,
    correction: CorrectionOptions | None,
    threads: int,
) -> Writer:
    """Groups whose maps share a prefix. With no `correction`, they only serve later nodes."""
    inputs = [maps[each] for fitting in fittings for row in fitting.rows for each in row]
    runs = list(dict.fromkeys(run for each in inputs for run in each.runs))
    if len({run.path.parent for run in runs}) > 1:
        require_comparable(runs[0])
    (masked_space, counts), first = _coverage(fittings, maps), fittings[0]
    is_permuted = correction and "sub" not in first.entities and not first.weighs_by_variance
    correcting = (
        CorrectionPlan.of(correction, masked_space, threads) if correction and is_permuted else None
    )
    rate = correction.fdr if correction else 0
    settings = GroupSettings(rate, runs[0].summary.settings, _described(first))
    differing = []
    paths = [str(run.path) for run in runs]
    writer, entries = Writer(folder, {"settings": settings, "inputs": paths}), []
    labels = distinct_labels([out.contrast for each in fittings for out in each.contrasts])
    for fitting in fittings:
        own = tuple(
            dict.fromkeys(run for row in fitting.rows for each in row for run in maps[each].runs)
        )
        for output, test, traced in _tests(fitting, maps, masked_space, correcting):
            stems = [map_stem(stat, labels[output.contrast]) for stat in ("effect", "variance")]
            if correction and fitting.contrasts[output].test != "pass":
                names = (output.contrast, labels[output.contrast])
                subjects = len({r.path.parent for r in own})
                entries.append(write_test(writer, masked_space, names, test, subjects, correction))
                passed = (
                    entries[-1].survivors if test.corrected_p is None else entries[-1].family_wise
                )
                differing += [output.contrast] * bool(passed and _compares_groups(fitting, output))
            elif test.kind == "t":
                for stem, stat in zip(stems, ("effect", "variance"), strict=True):
                    writer.map(
                        stem,
                        masked_space,
                        test.maps[stat],
                        statistic=stat,
                        contrast=output.contrast,
                    )
            effect, variance = (folder / (stem + masked_space.space.extension) for stem in stems)
            maps[output] = InputMaps(effect, variance, test.dof, own, traced)
    if correction:
        writer.map("mask", masked_space, 1.0, description="the locations that were tested")
        notes = [note for each in fittings for note in each.notes]
        labels_of_subjects = list(dict.fromkeys(run.path.parent.name for run in runs))
        if "sub" not in first.entities:
            everywhere = replace(masked_space, locations=np.arange(masked_space.space.size))
            writer.map("coverage", everywhere, counts, description="subjects with data")
            writer.map(
                "background",
                masked_space,
                mean_image(runs, masked_space),
                description="the mean BOLD",
            )
            notes += [*disagreements(runs), *timing_notes(settings.first_level, differing)]
            if first.weighs_by_variance and correction.correction != "fdr":
                notes.append("Fixed effects are not permuted, so this node has only its FDR.")
        flips = correcting.flips(len(first.units)) if correcting else None
        thresholding = correction if flips else CorrectionOptions(fdr=rate)
        tests = [_described(first), correction_sentence(thresholding, flips)]
        is_whole = bool(np.ptp(counts[masked_space.locations]) == 0)
        cohort = Cohort(labels_of_subjects, (), {}, ())
        summary = GroupSummary(
            contrasts=entries,
            subjects=len({run.path.parent for run in runs}),
            voxels=len(masked_space.locations),
            extension=masked_space.space.extension,
            warnings=list(dict.fromkeys(notes)),
            settings=settings,
            inputs=paths,
            methods=methods_of(runs, cohort, tests, is_whole=is_whole),
        )
        writer.summary(summary)
    return writer


def fit_nodes(
    graph: ModelGraph,
    maps: dict[NodeInput, InputMaps],
    wanted: Callable[[NodeGroup], bool],
    correction: CorrectionOptions,
    folder: Path,
    threads: int = 1,
) -> Iterator[tuple[str, Writer]]:
    """The `wanted` results, each with the prefix of its names."""
    needed, groups = set[NodeInput](), defaultdict[tuple[str, str], list[NodeGroup]](list)
    for fitting in reversed(graph.fittings):
        if wanted(fitting) or needed.intersection(fitting.contrasts):
            needed.update(each for row in fitting.rows for each in row)
            groups[fitting.node.name, _prefix(fitting, graph.model)].insert(0, fitting)
    order = [node.name for node in (*graph.model.run_nodes, *graph.model.higher)]
    for number, key in enumerate(sorted(groups, key=lambda key: (order.index(key[0]), key[1]))):
        is_wanted = wanted(groups[key][0])
        corrected = correction if is_wanted else None
        writer = _fit_together(groups[key], maps, folder / str(number), corrected, threads)
        if is_wanted:
            yield key[1], writer
