"""Fit the low-rank model to subjects' statistics, and write what it finds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from ...arrays import Array, spread_evenly
from ...decompositions import eigh
from ...glm.normal_equations import NormalEquations
from ...io.files import FilePath
from ...io.images.spaces import Grid, MaskedSpace, NamedRegions, save_image
from ...io.stored import summaries
from ...io.stored.provenance import Provenance
from ...io.stored.records import read_record, write_record
from ...io.stored.results import Writer
from ...io.stored.shapes import RunShapes, SampledShape
from ...io.stored.subjects import SubjectHeader, SubjectVoxels
from ...io.tables.table import write_records, write_table
from ...measures.neighbours import neighbours_of
from ...methods.adaptive.one_shape import shape_of_sums
from ...methods.lowrank.compare import LowRankResult, compare, differences
from ...model.contrasts import distinct_labels
from ...model.design import RunShape
from ...model.splines import SplineBasis
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...options.lowrank import LowRankOptions, SplineOptions
from ..runs.copies import copy_notes
from ..runs.voxels import shared_region
from .subjects import read_statistics, spline_basis

_CLUSTERS_DESCRIBED = 50  # in the summary; the maps have all
_SHAPE_VOXELS = 10_000  # plenty for one shape, and it keeps holding out cheap
_COLLINEAR = 0.01  # of the mean information, in the weakest mixture of conditions


@dataclass(frozen=True)
class _Stored:
    """The subjects' statistics, each read when its turn comes."""

    files: Sequence[FilePath]
    locations: Array

    def __iter__(self) -> Iterator[NormalEquations]:
        return (read_statistics(path, self.locations) for path in self.files)


def _shared(files: Sequence[FilePath]) -> MaskedSpace:
    first = read_record(files[0], SubjectHeader)
    locations = (read_record(path, SubjectVoxels).locations for path in files)
    return shared_region(first.bold, first.settings.options[DataOptions], locations)


def _write_model(
    writer: Writer,
    masked_space: MaskedSpace,
    found: LowRankResult,
    basis: SplineBasis,
    names: Sequence[str],
) -> None:
    times = np.arange(np.ceil(basis.response.start), basis.response.stop + 0.5)
    curves, shapes = basis.response(times), {"time": basis.times.round(6)}
    for index, (name, label) in enumerate(distinct_labels(names).items()):
        responses = (curves @ found.coefficients(index)).T
        stem = writer.folder / f"condition-{label}_hrf"
        if isinstance(masked_space.space, Grid):
            image = masked_space.space.image(masked_space.spread(responses))
            image.header["toffset"] = times[0]
            path = save_image(image, stem.with_suffix(".nii.gz"))
        else:
            path = masked_space.save(stem, responses)
        writer.add(path, condition=name, times=times, description="the response to a 1 s event")
        writer.map(f"condition-{label}_V", masked_space, found.amplitudes[:, index], condition=name)
        shapes |= {
            f"{name}_{p}": curve for p, curve in enumerate(basis.curves(found.shapes[index]).T, 1)
        }
    writer.add(write_table(writer.folder / "U.tsv", shapes), spline_coefficients=found.shapes)
    writer.add(write_records(writer.folder / "penalty_path.tsv", found.selection.path))


def _write_clusters(
    writer: Writer,
    masked_space: MaskedSpace,
    found: LowRankResult,
    basis: SplineBasis,
    pair: Sequence[str],
    duration: float,
) -> list[summaries.Cluster]:
    height, latency = differences(found, basis, duration)
    direction = f"{pair[0]} minus {pair[1]}, for a trial of {duration:g} s; 0 where not selected"
    writer.map("height_difference", masked_space, height, description=direction)
    writer.map(
        "latency_difference",
        masked_space,
        latency,
        description=f"{direction}; NaN where the two are too unlike for a latency",
        units="s",
    )
    writer.map(
        "clusters", masked_space, found.clusters, description="clusters, numbered by falling size"
    )
    lags = basis.response.trial_lags(duration)
    trials, curves, rows = basis.response.trial(lags, duration), {"time": lags.round(6)}, []
    for number in range(1, min(found.clusters.max(), _CLUSTERS_DESCRIBED) + 1):
        own = np.flatnonzero(found.clusters == number)
        for index, name in enumerate(pair):
            curves[f"cluster{number}_{name}"] = trials @ found.coefficients(index, own).mean(axis=1)
        cluster = summaries.Cluster(
            cluster=number,
            voxels=len(own),
            location=masked_space.locations[own[len(own) // 2]],
            height_difference=height[own].mean(),
            latency_difference=float(np.nanmean(latency[own]))
            if np.isfinite(latency[own]).mean() >= 0.5
            else None,
            region=masked_space.space.names[masked_space.locations[own[0]]]
            if isinstance(masked_space.space, NamedRegions)
            else None,
            corrected_p=found.test.corrected_p[own].min() if found.test else None,
        )
        rows.append(cluster)
    writer.add(write_table(writer.folder / "cluster_responses.tsv", curves))
    return rows


def _write_selection(
    writer: Writer, masked_space: MaskedSpace, found: LowRankResult, mean: Array
) -> None:
    maps: dict[str, tuple[Array | float, str]] = {
        "selected_mask": (found.selection.selected, "where the two responses differ"),
        "mask": (1.0, "the voxels analysed"),
        "background": (mean, "the first run's mean"),
        "penalty_entry": (found.selection.entry, "the highest share of μ that selects the voxel"),
    }
    if found.test:
        maps["corrected_p"] = found.test.corrected_p, "family-wise corrected p"
        maps["statistic"] = found.test.statistic, "the permutation test's statistic"
    for stem, (values, description) in maps.items():
        writer.map(
            stem, masked_space, values, float(stem == "corrected_p"), description=description
        )


def _warnings(found: LowRankResult, options: LowRankOptions) -> list[str]:
    notes = []
    if options.selection != "permutation":
        notes.append(
            f"--selection {options.selection} controls no error rate: "
            "it can select voxels in pure noise."
        )
    if found.is_crowded:
        notes.append(
            "The design is crowded, and much the same in all subjects. A response that its few "
            "shapes miss then biases every subject alike, so the family-wise error rate may be "
            "higher than stated. Merge conditions of no interest, or give more runs."
        )
    model, rank = found.selection.model, found.amplitudes.shape[2]
    leading = model.rotation @ model.lasso(model.start.shapes).hessian @ model.rotation.T
    information = eigh(leading[::rank, ::rank])[0]
    if information[0] < _COLLINEAR * information.mean():
        notes.append(
            "The conditions nearly fill the run, so each one's own response is poorly determined, "
            "and with it the maps of height and latency. Their difference is still tested validly."
        )
    return notes


def compare_subjects(
    files: Sequence[FilePath], options: LowRankOptions, folder: Path, threads: int = 1
) -> Writer:
    """Write selected_mask.nii.gz, the other maps and tables, and summary.json."""
    every = [read_record(path, SubjectHeader) for path in files]
    first = read_record(files[0], SubjectVoxels)
    masked_space = _shared(files)
    basis = spline_basis(first.settings.options[SplineOptions])
    found = compare(
        _Stored(files, masked_space.locations), basis, neighbours_of(masked_space), options, threads
    )
    inputs = tuple(run for each in every for run in each.runs)
    provenance = Provenance(settings=first.settings.adding(OptionsInForce(options)), inputs=inputs)
    writer, pair = Writer(folder, provenance), first.names[:2]
    _write_selection(
        writer,
        masked_space,
        found,
        first.mean[np.searchsorted(first.locations, masked_space.locations)],
    )
    _write_model(writer, masked_space, found, basis, first.names)
    duration = float(np.median([each.duration for each in every]))
    notes = [*_warnings(found, options), *(note for each in every for note in each.notes)]
    notes += copy_notes(files for subject in every for files in subject.runs)
    summary = summaries.ComparisonSummary(
        **vars(provenance),
        conditions=pair,
        subjects=len(files),
        voxels=len(masked_space.locations),
        selected_voxels=found.selection.selected.sum(),
        cluster_count=found.clusters.max(),
        clusters=_write_clusters(writer, masked_space, found, basis, pair, duration),
        trial_duration=duration,
        penalties=found.selection.penalties,
        permutations=found.test.permutations if found.test else None,
        objective_trace=found.selection.state.trace,
        extension=masked_space.space.extension,
        warnings=list(dict.fromkeys(notes)),
    )
    writer.summary(summary)
    return writer


def held_out_shapes(files: Sequence[FilePath], folder: Path) -> list[Path]:
    """For each subject, one shape from all the others; canonical where they show none."""
    about, locations = read_record(files[0], SubjectHeader), _shared(files).locations
    basis = spline_basis(about.settings.options[SplineOptions])
    sample = locations[spread_evenly(len(locations), _SHAPE_VOXELS)]

    subjects, paths = _Stored(files, sample), []
    total = reduce(add, subjects)
    for number, subject in enumerate(subjects, 1):
        whole = None
        if len(files) > 1 and (response := shape_of_sums(total - subject, basis, about.duration)):
            whole = SampledShape.of(RunShape((response,), unit_duration=about.duration))
        shapes = RunShapes(whole, inference="other subjects", method="low-rank")
        paths.append(write_record(folder / f"subject-{number}_shapes.json", shapes))
    return paths
