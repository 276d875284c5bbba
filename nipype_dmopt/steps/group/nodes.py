"""Fit a Stats Model's nodes above the run level, from the runs' maps.

graph.py has laid out the BIDS Stats Model. An *input* is one contrast's estimate, and `maps` says
where the effect and variance of each lie. A *group* (`NodeGroup`) is the inputs of a node that meet
in one regression, whose *outputs* are inputs to later nodes. A *unit* is what its rows are
independent between, usually a subject. A `RunCombination` is an estimate *traced* back to weights
on the runs' own contrasts.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array, independent_columns
from ...decompositions import pinv
from ...errors import InputError, listing
from ...glm.estimates import fixed_effects
from ...inference.design import Hypothesis
from ...io.bids.higher_design import HigherContrast
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import MaskedSpace, Space
from ...io.stored.responses import Cohort
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import GroupContrast, GroupSettings, GroupSummary
from ...model.contrasts import distinct_labels, label_of
from ...options.first_level import DataOptions
from ...options.group import CorrectionOptions
from ...report.methods_text import correction_sentence
from .coverage import had_by_most, write_counts, write_mean_image
from .design_checks import ROUNDING, response_to_offset
from .graph import ModelGraph, NodeGroup, NodeInput
from .late_contrasts import RunCombination, share_a_run, trace_to_runs
from .node_inputs import InputMaps
from .statistics import (
    CorrectionPlan,
    GroupTest,
    across_subjects,
    by_precision,
    hypothesis_of,
    write_test,
)
from .subjects import disagreements, require_comparable
from .wording import methods_of, timing_notes


def _has_data(inputs: Sequence[InputMaps], reference: InputMaps, space: Space) -> Array:
    """Mark where all `inputs` have a variance. They must lie in the `space` of the `reference`."""
    has_data = np.ones(space.size, bool)
    for input_maps in inputs:
        variance, input_space = read_map(input_maps.variance)
        require_same_space(space, reference.variance, input_space, input_maps.variance)
        has_data &= variance > 0
    return has_data


def _coverage(
    groups: Sequence[NodeGroup], maps: dict[NodeInput, InputMaps]
) -> tuple[MaskedSpace, Array]:
    """Return the locations to test, and how many subjects have each of the whole space.

    A test across subjects needs most of them. Any other needs all of its inputs. Of several
    `groups`, the count is the least.
    """
    reference = maps[groups[0].inputs[0]]
    space = read_map(reference.variance)[1]
    is_tested = np.ones(space.size, bool)
    fewest = np.full(space.size, np.iinfo(np.int32).max)
    for group in groups:
        units = group.units
        counts = np.zeros(space.size, np.int32)
        for rows in units:
            inputs = [maps[node_input] for row in rows for node_input in group.rows[row]]
            counts += _has_data(inputs, reference, space)
        if group.can_spare_subjects:
            is_tested &= had_by_most(counts[None], np.array([len(units)]))
        else:
            is_tested &= counts == len(units)
        fewest = np.minimum(fewest, counts)
    if not is_tested.any():
        raise InputError("The inputs of a model's node share no voxel. Give data in one space.")
    meshes = reference.runs[0].options[DataOptions].surface
    return MaskedSpace(space, np.flatnonzero(is_tested), meshes), fewest


def _trace_contrast(
    group: NodeGroup, maps: dict[NodeInput, InputMaps], weights: Array
) -> tuple[RunCombination | None, bool]:
    """Return a fixed-effects contrast in terms of the runs, and whether rows share a run.

    It is None unless the group is fitted by fixed effects, and its inputs can be traced too.
    """
    inputs = []
    for node_input in group.inputs:
        traced = maps[node_input].traced
        if traced:
            inputs.append(traced)
    if not group.weighs_by_variance or len(inputs) != len(group.rows):
        return None, False
    rows = weights[independent_columns(weights.T)]
    return trace_to_runs(inputs, group.matrix, rows), share_a_run(inputs)


def _least_squares_test(
    group: NodeGroup,
    contrast: HigherContrast,
    effects: Array,
    kind: str,
    correcting: CorrectionPlan | None,
) -> GroupTest:
    """Test a contrast against the scatter of the rows' `effects` (rows × locations).

    Where each unit gives the contrast alone, their estimates get a one-sample test, as in a paired
    t test.
    """
    if group.is_within_units(contrast):
        unit_effects = np.array(
            [contrast.weights @ pinv(group.matrix[rows]) @ effects[rows] for rows in group.units]
        )
        hypothesis = Hypothesis.of_the_mean(len(unit_effects))
        return across_subjects(unit_effects, hypothesis, kind, correcting)
    hypothesis = hypothesis_of(group.matrix, contrast.weights, group.variance_groups(contrast))
    return across_subjects(effects[:, None], hypothesis, kind, correcting, group.owners)


def _test_contrasts(
    group: NodeGroup,
    maps: dict[NodeInput, InputMaps],
    locations: Array,
    correcting: CorrectionPlan | None,
) -> Iterator[tuple[NodeInput, GroupTest, RunCombination | None]]:
    """Yield each of a group's outputs, its test, and what it is in terms of the runs if known."""
    row_estimates = []
    for row in group.rows:
        estimates = (maps[node_input].read(locations) for node_input in row)
        row_estimates.append(fixed_effects(estimates))
    effects = np.array([estimate.effect[:, 0] for estimate in row_estimates])
    for output, contrast in group.contrasts.items():
        kind = "F" if contrast.test == "F" else "t"
        traced, rows_share_a_run = _trace_contrast(group, maps, contrast.weights)
        if traced and rows_share_a_run:  # their errors are correlated
            test = GroupTest.of(traced.estimate(locations), kind)
        elif group.weighs_by_variance:
            test = by_precision(row_estimates, group.matrix, contrast.weights, kind)
        else:
            test = _least_squares_test(group, contrast, effects, kind, correcting)
        yield output, test, traced


def _file_prefix(group: NodeGroup, model: StatsModel) -> str:
    """Return the entities that start the names of a group's files.

    The first plain mean across subjects has the names that it would have with no model.
    """
    means = [node for node in model.higher if node.is_a_mean and not model.is_within_subjects(node)]
    is_first_mean = group.node in means[:1]
    entities = dict(group.entities)
    if not is_first_mean:
        entities["node"] = entities.get("node", "") + label_of(group.node.name)
    prefix = ""
    for key, value in entities.items():
        label = value if value.isalnum() else label_of(value)
        prefix += f"{label_of(key)}-{label}_"
    return prefix


def _how_fitted(group: NodeGroup) -> str:
    """Say by which method a group is fitted, as the end of a sentence."""
    if group.weighs_by_variance:
        return "by precision-weighted fixed effects"
    for contrast in group.contrasts.values():
        variance_groups = group.variance_groups(contrast)
        if variance_groups is not None:
            sizes = np.bincount(variance_groups).tolist()
            return (
                f"by least squares, with a variance for each of its groups, of {listing(sizes)} "
                "subjects (Welch's test; Johansen 1980)"
            )
    return "by least squares"


def _model_sentences(group: NodeGroup) -> str:
    """Describe a group's node for the methods."""
    columns = ["an intercept" if column == 1 else column for column in group.node.model.X]
    return (
        f"The Stats Model's node {group.node.name!r}, with {', '.join(columns)}, was fitted "
        f"{_how_fitted(group)}. Its t tests were two-sided."
    )


def _compares_groups(group: NodeGroup, contrast: HigherContrast) -> bool:
    """Say whether a contrast is blind to what all subjects share, in a design that has groups."""
    if not group.is_across_subjects or not group.has_one_row_a_unit:
        return False
    everyone = np.ones(len(group.matrix))
    is_blind = response_to_offset(group.matrix, contrast.weights, everyone) < ROUNDING
    tested_columns = group.matrix[:, contrast.weights.any(axis=0)]
    are_indicators = np.isin(tested_columns, (-1, 0, 1)).all()
    return bool(is_blind and are_indicators)


def _runs_behind(groups: Sequence[NodeGroup], maps: dict[NodeInput, InputMaps]) -> list[Results]:
    """Return the run-level results that the groups' inputs come from, each once."""
    runs: list[Results] = []
    for group in groups:
        for node_input in group.inputs:
            runs += maps[node_input].runs
    return list(dict.fromkeys(runs))


def _count_subjects(runs: Iterable[Results]) -> int:
    """Count the subjects that some runs are from. Each has a folder."""
    return len({run.path.parent for run in runs})


class _JointFit:
    """The fit of some groups whose maps share a prefix, and so a mask and a folder.

    With no `correction`, they only serve later nodes. Their outputs are added to the `maps`.
    """

    def __init__(
        self,
        groups: Sequence[NodeGroup],
        maps: dict[NodeInput, InputMaps],
        folder: Path,
        correction: CorrectionOptions | None,
        threads: int,
    ) -> None:
        self._groups = groups
        self._maps = maps
        self._correction = correction
        self._runs = _runs_behind(groups, maps)
        if _count_subjects(self._runs) > 1:
            require_comparable(self._runs[0])
        self._masked_space, self._counts = _coverage(groups, maps)

        first = groups[0]
        self._correcting = None
        if correction and first.is_across_subjects and not first.weighs_by_variance:
            self._correcting = CorrectionPlan.of(correction, self._masked_space, threads)
        rate = correction.fdr if correction else 0
        first_level = self._runs[0].summary.settings
        self._settings = GroupSettings(rate, first_level, _model_sentences(first))
        self._paths = [str(run.path) for run in self._runs]
        self.writer = Writer(folder, {"settings": self._settings, "inputs": self._paths})
        self._entries: list[GroupContrast] = []
        self._differing: list[str] = []  # the contrasts in which groups of subjects differ

    def run(self) -> None:
        """Test and write every contrast, and with a correction the summary too."""
        names = [output.contrast for group in self._groups for output in group.contrasts]
        labels = distinct_labels(names)
        for group in self._groups:
            self._fit_group(group, labels)
        if self._correction:
            self._write_summary(self._correction)

    def _fit_group(self, group: NodeGroup, labels: Mapping[str, str]) -> None:
        """Test and write one group's contrasts, and record their maps for later nodes."""
        runs = _runs_behind([group], self._maps)
        locations = self._masked_space.locations
        for output, test, traced in _test_contrasts(group, self._maps, locations, self._correcting):
            name = output.contrast
            label = labels[name]
            contrast = group.contrasts[output]
            if self._correction and contrast.test != "pass":
                n_subjects = _count_subjects(runs)
                entry = write_test(
                    self.writer, self._masked_space, name, label, test, n_subjects, self._correction
                )
                self._entries.append(entry)
                n_passed = entry.survivors if test.corrected_p is None else entry.family_wise
                if n_passed and _compares_groups(group, contrast):
                    self._differing.append(name)
            elif test.kind == "t":
                self._write_estimate(name, label, test)
            self._maps[output] = InputMaps(
                effect=self._map_file("effect", label),
                variance=self._map_file("variance", label),
                dof=test.dof,
                runs=tuple(runs),
                traced=traced,
            )

    def _map_file(self, statistic: str, label: str) -> Path:
        """Return the path of one of a contrast's maps."""
        extension = self._masked_space.space.extension
        return self.writer.folder / (map_stem(statistic, label) + extension)

    def _write_estimate(self, name: str, label: str, test: GroupTest) -> None:
        """Write a contrast's effect and variance, which are all that later nodes need."""
        for statistic in ("effect", "variance"):
            stem = map_stem(statistic, label)
            values = test.maps[statistic]
            self.writer.map(stem, self._masked_space, values, statistic=statistic, contrast=name)

    def _warnings(self, correction: CorrectionOptions) -> list[str]:
        """Return the groups' warnings, and those about a test across subjects, each once."""
        first = self._groups[0]
        notes = [note for group in self._groups for note in group.notes]
        if first.is_across_subjects:
            notes += disagreements(self._runs)
            notes += timing_notes(self._settings.first_level, self._differing)
            if first.weighs_by_variance and correction.correction != "fdr":
                notes.append("Fixed effects are not permuted, so this node has only its FDR.")
        return list(dict.fromkeys(notes))

    def _methods(self, correction: CorrectionOptions) -> list[str]:
        """Return the paragraph of methods, and its references."""
        first = self._groups[0]
        flips = None
        if self._correcting:
            flips = self._correcting.flips(len(first.units))
        if not flips:  # whatever was asked for, there is only the false discovery rate
            correction = CorrectionOptions(fdr=correction.fdr)
        sentences = [_model_sentences(first), correction_sentence(correction, flips)]
        tested_counts = self._counts[self._masked_space.locations]
        is_whole = bool(np.ptp(tested_counts) == 0)
        subjects = list(dict.fromkeys(run.path.parent.name for run in self._runs))
        cohort = Cohort(subjects=subjects, groups=(), covariates={}, notes=())
        return methods_of(self._runs, cohort, sentences, is_whole=is_whole)

    def _write_summary(self, correction: CorrectionOptions) -> None:
        """Write the mask, across subjects the coverage and a background, and summary.json."""
        masked_space = self._masked_space
        self.writer.map("mask", masked_space, 1.0, description="the locations that were tested")
        if self._groups[0].is_across_subjects:
            write_counts(self.writer, masked_space, self._counts)
            write_mean_image(self.writer, masked_space, self._runs)
        summary = GroupSummary(
            contrasts=self._entries,
            subjects=_count_subjects(self._runs),
            voxels=len(masked_space.locations),
            extension=masked_space.space.extension,
            warnings=self._warnings(correction),
            settings=self._settings,
            inputs=self._paths,
            methods=self._methods(correction),
        )
        self.writer.summary(summary)


def _needed_groups(
    graph: ModelGraph, is_wanted: Callable[[NodeGroup], bool]
) -> list[tuple[str, list[NodeGroup]]]:
    """Return the wanted groups and those that they draw on, in an order that can be fitted.

    The groups of one node whose files have one prefix come together, after that prefix.
    """
    node_names = [node.name for node in (*graph.model.run_nodes, *graph.model.higher)]
    needed_inputs: set[NodeInput] = set()
    batches: dict[tuple[int, str], list[NodeGroup]] = defaultdict(list)
    for group in reversed(graph.node_groups):
        if is_wanted(group) or needed_inputs.intersection(group.contrasts):
            needed_inputs.update(group.inputs)
            node_number = node_names.index(group.node.name)
            prefix = _file_prefix(group, graph.model)
            batches[node_number, prefix].insert(0, group)
    return [(prefix, batches[node_number, prefix]) for node_number, prefix in sorted(batches)]


def fit_nodes(
    graph: ModelGraph,
    maps: dict[NodeInput, InputMaps],
    is_wanted: Callable[[NodeGroup], bool],
    correction: CorrectionOptions,
    folder: Path,
    threads: int = 1,
) -> Iterator[tuple[str, Writer]]:
    """Fit the wanted groups, and yield their results, each with the prefix of its names."""
    for number, (prefix, groups) in enumerate(_needed_groups(graph, is_wanted)):
        is_published = is_wanted(groups[0])
        batch_correction = correction if is_published else None
        fit = _JointFit(groups, maps, folder / str(number), batch_correction, threads)
        fit.run()
        if is_published:
            yield prefix, fit.writer
