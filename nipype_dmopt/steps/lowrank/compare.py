"""Fit the low-rank model to subjects' statistics, and write what it finds.

A condition's responses are a few *shapes* U times each voxel's *amplitudes* V. A penalty μ sets the
difference of the compared `pair` of conditions to zero in most voxels; the others are *selected*. A
`duration` is a trial's, in seconds. See "LowRankGLM" in docs/methods.md.
"""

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

_CLUSTERS_DESCRIBED = 50  # in the summary, a round choice; the maps have all
_SHAPE_VOXELS = 10_000  # plenty for one shape, and it keeps holding out cheap
# Conditions count as collinear where their weakest mixture has under this share of the mean
# information. It is a round choice, and decides a warning alone.
_COLLINEAR = 0.01
_LEAST_WITH_LATENCY = 0.5  # a cluster gets a latency if at least half of its voxels have one
_TIME_DECIMALS = 6  # removes the rounding errors of a grid of times


@dataclass(frozen=True)
class _StoredSubjects:
    """The subjects' statistics at some `locations`, each read when its turn comes."""

    files: Sequence[FilePath]
    locations: Array

    def __iter__(self) -> Iterator[NormalEquations]:
        return (read_statistics(path, self.locations) for path in self.files)


def _median_duration(headers: Sequence[SubjectHeader]) -> float:
    """Return the duration of the study's typical trial, in seconds."""
    return float(np.median([header.duration for header in headers]))


def _shared_space(files: Sequence[FilePath]) -> MaskedSpace:
    """Return the locations that all subjects have."""
    header = read_record(files[0], SubjectHeader)
    locations = (read_record(path, SubjectVoxels).locations for path in files)
    return shared_region(header.bold, header.settings.options[DataOptions], locations)


def _save_responses(masked_space: MaskedSpace, stem: Path, responses: Array, start: float) -> Path:
    """Save `responses` (locations × times) as an image. A NIfTI file records their `start`."""
    if not isinstance(masked_space.space, Grid):
        return masked_space.save(stem, responses)
    image = masked_space.space.image(masked_space.spread(responses))
    image.header["toffset"] = start
    return save_image(image, stem.with_suffix(".nii.gz"))


def _write_model(
    writer: Writer,
    masked_space: MaskedSpace,
    result: LowRankResult,
    basis: SplineBasis,
    conditions: Sequence[str],
) -> None:
    """Write each condition's responses U·V, its amplitudes V and shapes U, and the penalty path."""
    times = np.arange(np.ceil(basis.response.start), basis.response.stop + 0.5)  # whole seconds
    splines = basis.response(times)
    shape_table = {"time": basis.times.round(_TIME_DECIMALS)}
    labels = distinct_labels(conditions)
    for index, (name, label) in enumerate(labels.items()):
        responses = (splines @ result.coefficients(index)).T
        stem = writer.folder / f"condition-{label}_hrf"
        path = _save_responses(masked_space, stem, responses, times[0])
        writer.add(path, condition=name, times=times, description="the impulse response")
        amplitudes = result.amplitudes[:, index]
        writer.map(f"condition-{label}_V", masked_space, amplitudes, condition=name)
        shapes = basis.curves(result.shapes[index])
        for number, shape in enumerate(shapes.T, 1):
            shape_table[f"{name}_{number}"] = shape
    shape_file = write_table(writer.folder / "U.tsv", shape_table)
    writer.add(shape_file, spline_coefficients=result.shapes)
    writer.add(write_records(writer.folder / "penalty_path.tsv", result.selection.path))


def _describe_cluster(
    number: int,
    members: Array,
    masked_space: MaskedSpace,
    result: LowRankResult,
    height: Array,
    latency: Array,
) -> summaries.Cluster:
    """Return the summary's entry for a cluster, whose `members` index the analysed locations.

    `height` and `latency` are the conditions' differences at every analysed location.
    """
    locations = masked_space.locations[members]
    latencies = latency[members]
    mean_latency = None
    if np.isfinite(latencies).mean() >= _LEAST_WITH_LATENCY:
        mean_latency = float(np.nanmean(latencies))
    region = None
    if isinstance(masked_space.space, NamedRegions):
        region = masked_space.space.names[locations[0]]
    corrected_p = None
    if result.test:
        corrected_p = result.test.corrected_p[members].min()
    return summaries.Cluster(
        cluster=number,
        voxels=len(members),
        location=locations[len(members) // 2],
        height_difference=height[members].mean(),
        latency_difference=mean_latency,
        region=region,
        corrected_p=corrected_p,
    )


def _write_clusters(
    writer: Writer,
    masked_space: MaskedSpace,
    result: LowRankResult,
    basis: SplineBasis,
    pair: Sequence[str],
    duration: float,
) -> list[summaries.Cluster]:
    """Write how the `pair` differ, the clusters and their responses; and describe the largest."""
    height, latency = differences(result, basis, duration)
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
        "clusters", masked_space, result.clusters, description="clusters, numbered by falling size"
    )

    lags = basis.response.trial_lags(duration)
    spline_trials = basis.response.trial(lags, duration)  # lags × splines
    response_table = {"time": lags.round(_TIME_DECIMALS)}
    clusters = []
    n_described = min(result.clusters.max(), _CLUSTERS_DESCRIBED)
    for number in range(1, n_described + 1):
        members = np.flatnonzero(result.clusters == number)
        for index, name in enumerate(pair):
            mean_coefficients = result.coefficients(index, members).mean(axis=1)
            response_table[f"cluster{number}_{name}"] = spline_trials @ mean_coefficients
        clusters.append(_describe_cluster(number, members, masked_space, result, height, latency))
    writer.add(write_table(writer.folder / "cluster_responses.tsv", response_table))
    return clusters


def _write_selection(
    writer: Writer, masked_space: MaskedSpace, result: LowRankResult, background: Array
) -> None:
    """Write where the responses differ, the maps that decided it, and what they are drawn on."""
    maps: dict[str, tuple[Array | float, str]] = {
        "selected_mask": (result.selection.selected, "where the two responses differ"),
        "mask": (1.0, "the voxels analysed"),
        "background": (background, "the first run's mean"),
        "penalty_entry": (result.selection.entry, "the highest share of μ that selects the voxel"),
    }
    if result.test:
        maps["corrected_p"] = (result.test.corrected_p, "family-wise corrected p")
        maps["statistic"] = (result.test.statistic, "the permutation test's statistic")
    for stem, (values, description) in maps.items():
        outside_mask = 1.0 if stem == "corrected_p" else 0.0
        writer.map(stem, masked_space, values, outside_mask, description=description)


def _is_nearly_collinear(result: LowRankResult) -> bool:
    """Say whether the design holds almost no information on some mixture of the conditions.

    The information is the Hessian of the amplitudes (conditions × conditions), for the leading
    shape of each condition in the model's first guess.
    """
    model = result.selection.model
    rank = result.amplitudes.shape[2]
    rotated_hessian = model.lasso(model.start.shapes).hessian  # has the pair's sum and difference
    hessian = model.rotation @ rotated_hessian @ model.rotation.T
    eigenvalues, _ = eigh(hessian[::rank, ::rank])
    return bool(eigenvalues[0] < _COLLINEAR * eigenvalues.mean())


def _warnings(
    result: LowRankResult, options: LowRankOptions, headers: Sequence[SubjectHeader]
) -> list[str]:
    """Return the warnings about the comparison, and then the subjects', each once."""
    notes = []
    if options.selection != "permutation":
        notes.append(
            f"--selection {options.selection} controls no error rate: "
            "it can select voxels in pure noise."
        )
    if result.is_crowded:
        notes.append(
            "The design is crowded, and much the same in all subjects. A response that its few "
            "shapes miss then biases every subject alike, so the family-wise error rate may be "
            "higher than stated. Merge conditions of no interest, or give more runs."
        )
    if _is_nearly_collinear(result):
        notes.append(
            "The conditions nearly fill the run, so each one's own response is poorly determined, "
            "and with it the maps of height and latency. Their difference is still tested validly."
        )
    for header in headers:
        notes += header.notes
    notes += copy_notes(run for header in headers for run in header.runs)
    return list(dict.fromkeys(notes))


def compare_subjects(
    files: Sequence[FilePath], options: LowRankOptions, folder: Path, threads: int = 1
) -> Writer:
    """Write selected_mask.nii.gz, the other maps and tables, and summary.json."""
    headers = [read_record(path, SubjectHeader) for path in files]
    first = read_record(files[0], SubjectVoxels)
    masked_space = _shared_space(files)
    basis = spline_basis(first.settings.options[SplineOptions])
    subjects = _StoredSubjects(files, masked_space.locations)
    result = compare(subjects, basis, neighbours_of(masked_space), options, threads)

    inputs = tuple(run for header in headers for run in header.runs)
    settings = first.settings.adding(OptionsInForce(options))
    provenance = Provenance(settings=settings, inputs=inputs)
    writer = Writer(folder, provenance)
    places = np.searchsorted(first.locations, masked_space.locations)
    _write_selection(writer, masked_space, result, first.mean[places])
    _write_model(writer, masked_space, result, basis, first.names)
    pair = first.names[:2]
    duration = _median_duration(headers)
    notes = _warnings(result, options, headers)
    clusters = _write_clusters(writer, masked_space, result, basis, pair, duration)
    summary = summaries.ComparisonSummary(
        **vars(provenance),
        conditions=pair,
        subjects=len(files),
        voxels=len(masked_space.locations),
        selected_voxels=result.selection.selected.sum(),
        cluster_count=result.clusters.max(),
        clusters=clusters,
        trial_duration=duration,
        penalties=result.selection.penalties,
        permutations=result.test.permutations if result.test else None,
        objective_trace=result.selection.state.trace,
        extension=masked_space.space.extension,
        warnings=notes,
    )
    writer.summary(summary)
    return writer


def held_out_shapes(files: Sequence[FilePath], folder: Path) -> list[Path]:
    """Write for each subject one HRF, learned from the others; canonical where they show none."""
    headers = [read_record(path, SubjectHeader) for path in files]
    duration = _median_duration(headers)
    locations = _shared_space(files).locations
    basis = spline_basis(headers[0].settings.options[SplineOptions])
    sample = locations[spread_evenly(len(locations), _SHAPE_VOXELS)]
    subjects = _StoredSubjects(files, sample)
    total = reduce(add, subjects)

    paths = []
    for number, subject in enumerate(subjects, 1):
        response = None
        if len(files) > 1:
            response = shape_of_sums(total - subject, basis, duration)
        whole = None
        if response:
            whole = SampledShape.of(RunShape((response,), unit_duration=duration))
        shapes = RunShapes(whole, inference="other subjects", method="low-rank")
        paths.append(write_record(folder / f"subject-{number}_shapes.json", shapes))
    return paths
