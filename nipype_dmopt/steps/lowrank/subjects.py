"""Check the subjects of a comparison, and reduce each to its sufficient statistics.

The comparison is LowRankGLM's, of two conditions' responses. The statistics are XᵀX, XᵀY and yᵀy,
for a design X in which each condition's response is a sum of splines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...glm.normal_equations import NormalEquations
from ...io.files import FilePath
from ...io.images.spaces import MaskedSpace, NamedRegions
from ...io.images.surfaces import parts_of
from ...io.stored.provenance import Settings
from ...io.stored.records import read_record, write_record
from ...io.stored.runs import Run
from ...io.stored.subjects import StoredStatistics
from ...measures.neighbours import neighbours_of
from ...methods.lowrank.permutation import check_subjects
from ...methods.lowrank.statistics import run_statistics
from ...model.contrasts import (
    Contrast,
    blind_spots,
    contrast_weights,
    distinct_labels,
    term_weights,
)
from ...model.design import DesignMatrix, build_design
from ...model.splines import SplineBasis
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, NoiseOptions, TimingOptions
from ...options.lowrank import LowRankOptions, SplineOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_together
from ..runs.response_times import response_time_notes
from ..runs.voxels import KEPT, Kept, keep_series, open_run, require_neighbours, series_of

_EARLIEST_WINDOW_END = 8  # seconds; a round choice, past the canonical peak at 5 s


@dataclass(frozen=True)
class PreparedStudy:
    """Each subject's runs, and the `names` of all conditions with the compared pair first."""

    subjects: dict[str, list[Run]]
    names: list[str]

    @property
    def runs(self) -> list[Run]:
        """All subjects' runs."""
        return [run for subject_runs in self.subjects.values() for run in subject_runs]


def spline_basis(options: SplineOptions) -> SplineBasis:
    """Return the splines that the responses are made of, or refuse too short a window."""
    start, stop = options.window
    if start > 0 or stop < _EARLIEST_WINDOW_END:
        raise InputError(
            f"--window must span at least 0 to {_EARLIEST_WINDOW_END} s; "
            f"it is {start:g} to {stop:g}.",
            ExitCode.USAGE,
        )
    return SplineBasis.over(start, stop, options.knot_spacing)


def _condition_names(runs: Sequence[Run]) -> list[str]:
    """Return the runs' conditions, each once, in the order in which they first appear."""
    names = [condition.name for run in runs for condition in run.experiment.conditions]
    return list(dict.fromkeys(names))


def _is_estimable(contrast: Contrast, designs: Sequence[DesignMatrix]) -> bool:
    """Say whether every run that has a part in the contrast can estimate that part."""
    parts = []
    for design in designs:
        weights = contrast_weights(contrast, design)
        if weights is not None:
            parts.append((design, weights))
    if not parts:  # no run has all of its conditions, so it is a contrast between runs
        parts = [(design, term_weights(contrast, design)) for design in designs]
    for design, weights in parts:
        if blind_spots(design.matrix[design.kept], weights).any():
            return False
    return True


def _default_contrasts(runs: Sequence[Run], pair: Sequence[str]) -> tuple[Contrast, ...]:
    """Return the difference and each of the pair, as far as a subject's runs can estimate them."""
    first, second = pair
    contrasts = [
        Contrast(f"{first} vs {second}", ({first: 1.0, second: -1.0},)),
        Contrast(first, ({first: 1.0},)),
        Contrast(second, ({second: 1.0},)),
    ]
    designs = [build_design(run.experiment) for run in runs]
    estimable = [contrast for contrast in contrasts if _is_estimable(contrast, designs)]
    if not estimable:
        raise InputError(
            f"{runs[0].bold[0]}: {first!r} and {second!r} are collinear, "
            "so they cannot be compared."
        )
    # The labels come from all three, so that they are the same in every subject.
    labels = distinct_labels([contrast.name for contrast in contrasts])
    return tuple(replace(contrast, own_label=labels[contrast.name]) for contrast in estimable)


def _check_space(run: Run, options: OptionsInForce) -> None:
    """Refuse data that lack the neighbours which the comparison needs."""
    space = open_run(run).space
    hemispheres, _ = parts_of(space)
    if hemispheres and not options[DataOptions].surface:
        raise InputError(
            f"{run.bold[0]} is surface data, so the comparison needs its meshes. Pass --surface."
        )
    require_neighbours(run, options)
    if isinstance(space, NamedRegions) and options[LowRankOptions].selection == "paper":
        raise InputError(
            "--selection paper needs neighbours, and regions have none.", ExitCode.USAGE
        )


def _require_pair(label: str, runs: Sequence[Run], pair: Sequence[str]) -> None:
    """Refuse a subject who lacks one of the two conditions."""
    present = _condition_names(runs)
    missing = [name for name in pair if name not in present]
    if missing:
        raise InputError(
            f"Subject {label} ({runs[0].bold[0]}) has no condition {listing(missing)}. "
            f"Its conditions are {listing(present)}."
        )


def prepare_study(
    inputs: RunInputs,
    options: OptionsInForce,
    pair: Sequence[str],
    subjects_of_runs: Sequence[str] = (),
) -> PreparedStudy:
    """Check the runs for a comparison of the `pair` of conditions, and sort them by subject.

    Without labels for the runs' subjects, one run is one subject.
    """
    subjects, _ = prepare_together(inputs, options, subjects_of_runs)
    runs = [run for subject_runs in subjects.values() for run in subject_runs]
    runs.sort(key=lambda run: run.index)
    if not runs[0].bold or len(set(pair)) != 2:
        raise InputError("Give BOLD runs and two different conditions.", ExitCode.USAGE)
    _check_space(runs[0], options)
    for label, subject_runs in subjects.items():
        _require_pair(label, subject_runs, pair)
        if not inputs.contrasts:
            contrasts = _default_contrasts(subject_runs, pair)
            subjects[label] = [replace(run, contrasts=contrasts) for run in subject_runs]
    names = list(dict.fromkeys([*pair, *_condition_names(runs)]))

    # These warnings are about the whole study, so the first run alone carries them.
    events_files = [path for run in runs for path in run.inputs.events or ()]
    difference = {pair[0]: 1, pair[1]: -1}
    notes = response_time_notes(events_files, [difference], options[TimingOptions])
    first_subject = next(iter(subjects.values()))
    first_run = first_subject[0]
    first_subject[0] = replace(first_run, notes=(*first_run.notes, *notes))

    spline_basis(options[SplineOptions])  # to refuse a bad window before any long work
    if options[LowRankOptions].selection == "permutation":
        check_subjects(len(subjects), options[LowRankOptions])
    return PreparedStudy(subjects, names)


def _reduce_run(
    run: Run,
    read_already: Kept,
    names: Sequence[str],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    *,
    neighbours: bool,
    keep: bool,
) -> StoredStatistics:
    """Return one run's statistics. With `keep`, store its data in `folder` for a later fit.

    `read_already` is its data or their file, if it was read before. It is then not stored again.
    """
    data_options = options[DataOptions]
    spline_options = options[SplineOptions]
    folder.mkdir(exist_ok=True)
    with series_of(run, data_options, resources, folder, read_already) as series:
        locations = series.masked_space.locations
        graph = None
        if neighbours:
            masked_space = MaskedSpace(series.masked_space.space, locations, data_options.surface)
            graph = neighbours_of(masked_space)
        statistics = run_statistics(
            run.experiment,
            names,
            spline_basis(spline_options),
            series.data,
            graph,
            options[NoiseOptions].volume_weights,
            whiten=spline_options.whitening != "none",
        )
        if keep and not read_already:
            keep_series(series, data_options, folder)
    return StoredStatistics(
        settings=run.settings.adding(options.only(DataOptions, NoiseOptions, SplineOptions)),
        inputs=(run.signed(series.signature),),
        names=names,
        bold=run.bold,
        duration=0.0,  # it is set from all of the subject's runs
        notes=[*run.notes, *series.notes],
        locations=locations,
        mean=series.mean,
        statistics=statistics,
    )


def _add_statistics(first: StoredStatistics, second: StoredStatistics) -> StoredStatistics:
    """Return the sum of two parts of a subject's data, on the voxels that they share."""
    locations, in_first, in_second = np.intersect1d(
        first.locations, second.locations, assume_unique=True, return_indices=True
    )
    return replace(
        first,
        settings=Settings.of_all([first.settings, second.settings]),
        inputs=first.runs + second.runs,
        notes=[*first.notes, *second.notes],
        locations=locations,
        mean=first.mean[in_first],
        statistics=first.statistics.at(in_first) + second.statistics.at(in_second),
    )


def _median_duration(runs: Sequence[Run], pair: Sequence[str]) -> float:
    """Return the median duration of all trials of the two conditions, in seconds."""
    durations = []
    for run in runs:
        for condition in run.experiment.conditions:
            if condition.name in pair:
                durations.append(condition.durations)
    return float(np.median(np.concatenate(durations)))


def subject_statistics(
    runs: Sequence[Run],
    names: Sequence[str],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    *,
    neighbours: bool = False,
    keep: bool = False,
) -> tuple[Path, list[Path]]:
    """Read each of a subject's runs once, and write the sum of their statistics.

    With `neighbours`, they include the products of neighbouring voxels, for --selection paper. With
    `keep`, the runs' data are stored for a later fit, and their files returned too.
    """
    run_folders = [folder / f"series-{number}" for number in range(1, len(runs) + 1)]
    with denoised(runs, options, resources, folder) as denoised_runs:
        # A generator, so that the runs are summed as they are read.
        run_parts = (
            _reduce_run(
                run, kept, names, options, resources, run_folder, neighbours=neighbours, keep=keep
            )
            for (run, kept), run_folder in zip(denoised_runs, run_folders, strict=True)
        )
        total = reduce(_add_statistics, run_parts)
    total = replace(total, duration=_median_duration(runs, names[:2]))
    data_files = [run_folder / KEPT for run_folder in run_folders]
    stored_files = [path for path in data_files if path.exists()]
    return write_record(folder / "statistics.npz", total), stored_files


def read_statistics(path: FilePath, locations: Array) -> NormalEquations:
    """Read a subject's statistics at some of their `locations`."""
    subject = read_record(path, StoredStatistics)
    if len(locations) == len(subject.locations):
        return subject.statistics
    places = np.searchsorted(subject.locations, locations)
    return subject.statistics.at(places)
