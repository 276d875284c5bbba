"""Check the subjects of a comparison, and reduce each to its sufficient statistics."""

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
from ...model.design import build_design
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


@dataclass(frozen=True)
class PreparedStudy:
    """Each subject's runs, and all conditions with the compared pair first."""

    subjects: dict[str, list[Run]]
    names: list[str]

    @property
    def runs(self) -> list[Run]:
        return [run for own in self.subjects.values() for run in own]


def spline_basis(options: SplineOptions) -> SplineBasis:
    start, stop = options.window
    if start > 0 or stop < 8:
        raise InputError(
            f"--window must span at least 0 to 8 s; it is {start:g} to {stop:g}.", ExitCode.USAGE
        )
    return SplineBasis.over(start, stop, options.knot_spacing)


def _estimable(runs: Sequence[Run], pair: Sequence[str]) -> tuple[Contrast, ...]:
    """The difference and each of the pair, as far as this subject's runs can estimate them."""
    first, second = pair
    wanted = [Contrast(f"{first} vs {second}", ({first: 1.0, second: -1.0},))]
    wanted += [Contrast(name, ({name: 1.0},)) for name in pair]
    designs, kept = [build_design(run.experiment) for run in runs], []
    for contrast in wanted:
        having = [(d, w) for d in designs if (w := contrast_weights(contrast, d)) is not None]
        having = having or [(d, term_weights(contrast, d)) for d in designs]  # between runs
        if not any(blind_spots(d.matrix[d.kept], w).any() for d, w in having):
            kept.append(contrast)
    if not kept:
        raise InputError(
            f"{runs[0].bold[0]}: {first!r} and {second!r} are collinear, "
            "so they cannot be compared."
        )
    labels = distinct_labels([each.name for each in wanted])
    return tuple(replace(each, own_label=labels[each.name]) for each in kept)


def prepare_study(
    inputs: RunInputs,
    options: OptionsInForce,
    pair: Sequence[str],
    subjects_of_runs: Sequence[str] = (),
) -> PreparedStudy:
    """Without labels for the runs' subjects, one run is one subject."""
    subjects = prepare_together(inputs, options, subjects_of_runs)[0]
    runs = sorted((run for own in subjects.values() for run in own), key=lambda run: run.index)
    if not runs[0].bold or len(set(pair)) != 2:
        raise InputError("Give BOLD runs and two different conditions.", ExitCode.USAGE)
    space = open_run(runs[0]).space
    if parts_of(space)[0] and not options[DataOptions].surface:
        raise InputError(
            f"{runs[0].bold[0]} is surface data, so the comparison needs its meshes. Pass "
            "--surface."
        )
    require_neighbours(runs[0], options)
    if isinstance(space, NamedRegions) and options[LowRankOptions].selection == "paper":
        raise InputError(
            "--selection paper needs neighbours, and regions have none.", ExitCode.USAGE
        )
    for label, own in subjects.items():
        present = dict.fromkeys(c.name for run in own for c in run.experiment.conditions)
        if missing := [name for name in pair if name not in present]:
            raise InputError(
                f"Subject {label} ({own[0].bold[0]}) has no condition {listing(missing)}. "
                f"Its conditions are {listing(present)}."
            )
        if not inputs.contrasts:
            contrasts = _estimable(own, pair)
            subjects[label] = [replace(run, contrasts=contrasts) for run in own]
    names = list(
        dict.fromkeys([*pair, *(c.name for run in runs for c in run.experiment.conditions)])
    )
    events = [path for run in runs for path in run.inputs.events or ()]
    notes = response_time_notes(events, [{pair[0]: 1, pair[1]: -1}], options[TimingOptions])
    first = next(iter(subjects.values()))
    first[0] = replace(first[0], notes=(*first[0].notes, *notes))
    spline_basis(options[SplineOptions])
    if options[LowRankOptions].selection == "permutation":
        check_subjects(len(subjects), options[LowRankOptions])
    return PreparedStudy(subjects, names)


def _run_subject(
    run: Run,
    kept: Kept,
    names: Sequence[str],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    *,
    neighbours: bool,
    keep: bool,
) -> StoredStatistics:
    splines = options[SplineOptions]
    folder.mkdir(exist_ok=True)
    with series_of(run, options[DataOptions], resources, folder, kept) as series:
        own, space = series.masked_space.locations, series.masked_space.space
        graph = (
            neighbours_of(MaskedSpace(space, own, options[DataOptions].surface))
            if neighbours
            else None
        )
        basis, whiten = spline_basis(splines), splines.whitening != "none"
        weights = options[NoiseOptions].volume_weights
        found = run_statistics(
            run.experiment, names, basis, series.data, graph, weights, whiten=whiten
        )
        if keep:
            keep_series(series, options[DataOptions], folder)
    return StoredStatistics(
        settings=run.settings.adding(options.only(DataOptions, NoiseOptions, SplineOptions)),
        inputs=(run.signed(series.signature),),
        names=names,
        bold=run.bold,
        duration=0.0,
        notes=[*run.notes, *series.notes],
        locations=own,
        mean=series.mean,
        statistics=found,
    )


def _joined(first: StoredStatistics, second: StoredStatistics) -> StoredStatistics:
    """The sum of two parts of a subject's data, on the voxels that they share."""
    locations, old, new = np.intersect1d(first.locations, second.locations, True, True)
    return replace(
        first,
        inputs=first.runs + second.runs,
        notes=[*first.notes, *second.notes],
        locations=locations,
        mean=first.mean[old],
        statistics=first.statistics.at(old) + second.statistics.at(new),
    )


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
    """Read each run once, and write the sum. The paper's rule needs `neighbours`' products too.

    With `keep`, the runs' data are stored for a later fit, and their files returned too.
    """
    folders = [folder / f"series-{number}" for number in range(1, len(runs) + 1)]
    with denoised(runs, options, resources, folder) as pairs:
        parts = (
            _run_subject(
                run,
                kept,
                names,
                options,
                resources,
                own,
                neighbours=neighbours,
                keep=keep and not kept,
            )
            for (run, kept), own in zip(pairs, folders, strict=True)
        )
        whole = reduce(_joined, parts)
    pair = [c.durations for run in runs for c in run.experiment.conditions if c.name in names[:2]]
    whole = replace(whole, duration=float(np.median(np.concatenate(pair))))
    stored = [own / KEPT for own in folders if (own / KEPT).exists()]
    return write_record(folder / "statistics.npz", whole), stored


def read_statistics(path: FilePath, locations: Array) -> NormalEquations:
    subject = read_record(path, StoredStatistics)
    if len(locations) == len(subject.locations):
        return subject.statistics
    return subject.statistics.at(np.searchsorted(subject.locations, locations))
