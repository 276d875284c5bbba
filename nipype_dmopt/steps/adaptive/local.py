"""Write each location's responses and their maps, and say which of them serve a run.

This is --method local; see "A response for each location" in docs/methods.md. A *set* has a
response for every location, all learned from one *training set* of runs or subjects. A *fold* is
the runs or subjects that are held out together. A *kind* of dynamics is "brief" or "sustained", by
the duration of a condition's trials, and each kind has its own responses. *Anchors* are the
strongly responding locations at which a subject's delay is measured.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.files import scratch_in
from ...io.held import InMemory
from ...io.images.spaces import MaskedSpace
from ...io.stored.local import (
    ResponseFile,
    ResponseSets,
    SpaceRecord,
    checksum_of,
    responses_beside,
)
from ...io.stored.provenance import Provenance
from ...io.stored.records import write_record
from ...io.stored.results import Writer, map_stem
from ...io.stored.runs import Run
from ...io.stored.shapes import LocalFileFacts, LocalMaps, LocalShapes, RunShapes, SampledShape
from ...methods.adaptive.condition_lags import condition_lags
from ...methods.adaptive.dataset import Dataset
from ...methods.adaptive.local import (
    FEATURES,
    LocalResponses,
    TrainedPriors,
    learn_responses,
    train,
)
from ...methods.adaptive.mixture import CLEAR_Z
from ...methods.adaptive.reduction import Amplitude, quarter_starts
from ...model import library
from ...model.contrasts import distinct_labels
from ...model.design import RunShape
from ...model.families import delayed
from ...options.base import OptionsInForce
from ...resources import Resources
from ..runs.voxels import Kept
from .curves import echo_warnings, lag_warnings
from .reduction import ReducedRuns, reduce_runs

SHAPE_FILE = "shape.json"
DELAY_DECIMALS = 3  # a subject's delay is kept to the millisecond, a round choice
_DESCRIPTIONS = {
    "timeToPeak": "when the response to a brief event peaks",
    "timeToPeakSD": "the posterior SD of the time to peak",
    "width": "the full width of that response at half its height",
    "widthSD": "the posterior SD of the width",
    "evidence": f"the z of a response of any shape; below {CLEAR_Z:g}, the prior says most of it",
}
_NOTHING_CLEAR = (
    "No location responds clearly enough for its response to be learned. All get about the "
    "average of the plausible ones, which is a little wider than the canonical HRF."
)
_BY_CHANCE = 0.002  # of the locations; twice the share that passes for clear in noise


@dataclass(frozen=True)
class LearnedLocally:
    """What shape.json says of the responses, the `files` that go with it, and any warnings."""

    local: LocalFileFacts
    files: list[Path]
    warnings: list[str]


def response_sets(
    masked_space: MaskedSpace, responses: Sequence[LocalResponses], training: TrainedPriors
) -> ResponseSets:
    """Gather several sets of each location's responses into the record that is stored.

    The last of the `responses` is from the `training` set that has all data.
    """
    anchors = {kind: masked_space.locations[places] for kind, places in training.anchors.items()}
    return ResponseSets(
        space=SpaceRecord.of(masked_space.space),
        locations=masked_space.locations,
        times=library.TIMES,
        curves=library.principal_curves().curve(library.TIMES),
        kinds=list(anchors),
        coefficients=[learned.coefficients for learned in responses],
        typical=np.array([learned.typical for learned in responses]),
        anchors=anchors,
        reference=training.reference,
    )


def _write_feature_maps(
    writer: Writer, masked_space: MaskedSpace, maps: Mapping[str, Array], kind: str, prefix: str
) -> None:
    """Write a map of each feature of the responses, for one `kind` of dynamics."""
    outside_mask = np.nan
    for name, values in maps.items():
        writer.map(
            prefix + map_stem(name),
            masked_space,
            values,
            outside_mask,
            statistic=name,
            units="none" if name == "evidence" else "s",
            description=_DESCRIPTIONS[name],
            dynamics=kind,
        )


def _quartiles(seconds: Array) -> list[float] | None:
    """Return the three quartiles to a hundredth of a second, or None if there are no values."""
    if not len(seconds):
        return None
    return np.percentile(seconds.astype(float), [25, 50, 75]).round(2).tolist()


def _describe_maps(
    maps: Mapping[str, Array], kind: str, group: str | None, prefix: str
) -> LocalMaps:
    """Sum up the maps of features over the locations that respond clearly."""
    is_clear = maps["evidence"] > CLEAR_Z
    time_to_peak = _quartiles(maps["timeToPeak"][is_clear])
    width = _quartiles(maps["width"][is_clear])
    return LocalMaps(kind, group, prefix, int(is_clear.sum()), time_to_peak, width)


def _warnings(
    summaries: Sequence[LocalMaps],
    n_locations: int,
    datasets: Sequence[Dataset],
    training: TrainedPriors,
) -> list[str]:
    """Warn where nothing responds clearly, and where the events seem to be mistimed or missing.

    An *echo* is the response to a later event that the model lacks.
    """
    notes = []
    most_clear = max(summary.locations for summary in summaries)
    if most_clear <= _BY_CHANCE * n_locations:
        notes.append(_NOTHING_CLEAR)
    for kind, prior in training.priors.items():
        notes += echo_warnings(prior)
        lags = condition_lags(datasets, kind, training.anchors[kind], prior)
        notes += lag_warnings(lags)
    return notes


def write_local(
    sets: ResponseSets,
    by_group: Mapping[str | None, LocalResponses],
    datasets: Sequence[Dataset],
    training: TrainedPriors,
    masked_space: MaskedSpace,
    provenance: Provenance,
    folder: Path | None,
) -> LearnedLocally:
    """Write the `sets`, and maps of the responses' time to peak, width and evidence.

    `by_group` has the responses to map, by group of subjects, with those of everyone under None. If
    `folder` is None, nothing is written, and the responses are only described.
    """
    writer = Writer(folder, provenance) if folder else None
    labels = distinct_labels([group for group in by_group if group is not None])
    summaries = []
    for group, responses in by_group.items():
        for number, kind in enumerate(sets.kinds):
            prefix = ""
            if group is not None:
                prefix += f"group-{labels[group]}_"
            if number > 0:  # the first kind's maps have the plain names
                prefix += f"desc-{kind}_"
            maps = dict(zip(FEATURES, responses.features[number], strict=True))
            if writer:
                _write_feature_maps(writer, masked_space, maps, kind, prefix)
            summaries.append(_describe_maps(maps, kind, group, prefix))
    notes = _warnings(summaries, len(masked_space.locations), datasets, training)

    checksum = ""
    files = []
    if writer:
        path = write_record(responses_beside(writer.folder / SHAPE_FILE), sets)
        checksum = checksum_of(path)
        files = [path, *writer.files]
    facts = LocalFileFacts(checksum, masked_space.space.extension, summaries)
    return LearnedLocally(facts, files, notes)


def durations_of(amplitudes: Sequence[Amplitude]) -> dict[str, float]:
    """Return each condition's typical duration, in seconds."""
    return {name: amplitude.duration for amplitude in amplitudes for name in amplitude.conditions}


def one_response_set(
    path: str, checksum: str, number: int, delay: float, durations: Mapping[str, float]
) -> LocalShapes:
    """Return the record by which a whole run is fitted under the set `number` of a file.

    The responses are made later by `delay` seconds. `durations` is from `durations_of`.
    """
    return LocalShapes(
        path=path, checksum=checksum, sets=(number,), starts=(0,), delay=delay, durations=durations
    )


def with_local(shapes: RunShapes, local: LocalShapes, file: ResponseFile) -> RunShapes:
    """Return the `shapes` of a run, with `local` responses in place of one shape.

    `whole`, the one shape for all locations, becomes their typical response, for the typical
    trial's dynamics.
    """
    duration = float(np.median(list(local.durations.values())))
    typical_coefficients = file.sets.typical[list(local.sets), file.kind_for(duration)]
    responses = []
    for coefficients in typical_coefficients:
        response = file.curves.combine(coefficients)
        responses.append(delayed(response, (local.delay,)))
    whole = SampledShape.of(RunShape(tuple(responses), local.starts, duration))
    return replace(shapes, whole=whole, method="local", local=local)


def _held_out_for_runs(runs: Sequence[Run], folds: Array, stored: LocalShapes) -> list[LocalShapes]:
    """Point each run, or each quarter of a lone run, to the `stored` set that it has no part in."""
    if len(runs) == 1:
        starts = quarter_starts(runs[0].experiment.kept)
        quarters = tuple(range(len(starts)))
        return [replace(stored, sets=quarters, starts=starts)]
    return [replace(stored, sets=(fold,)) for fold in folds.tolist()]


def learn_from_runs(
    runs: Sequence[Run],
    reduced: ReducedRuns,
    masked_space: MaskedSpace,
    provenance: Provenance,
    threads: int,
    folder: Path | None,
    *,
    hold_out: bool,
) -> tuple[LearnedLocally, list[LocalShapes]]:
    """Learn one subject's responses, and say for each run which set it is to be fitted under.

    With `hold_out`, that set is learned without the run. The published maps are from all runs.
    """
    n_locations = len(reduced.locations)
    eligible = np.flatnonzero(reduced.labels >= 0)
    read_all, *held_out_readers = reduced.readers(hold_out=hold_out)
    responses = []
    # All data come last, so `datasets` and `training` are theirs after the loop.
    for read in [*held_out_readers, read_all]:
        # The subject is a study of one: one dataset, one training set, and no groups.
        datasets = [Dataset(reduced.amplitudes, read)]
        (training,) = train(datasets, [np.array([0])], n_locations, eligible, threads)
        responses += learn_responses(datasets, [training], [(0, None)], n_locations, threads)
    published = response_sets(masked_space, responses[-1:], training)
    by_group: dict[str | None, LocalResponses] = {None: responses[-1]}
    learned = write_local(published, by_group, datasets, training, masked_space, provenance, folder)

    all_sets = response_sets(masked_space, responses, training)
    path: str = InMemory("learned responses", all_sets)
    checksum = ""
    if folder:
        file = write_record(folder / "held_out.npz", all_sets)
        path = str(file)
        checksum = checksum_of(file)
    durations = durations_of(reduced.amplitudes)
    first_set = one_response_set(path, checksum, number=0, delay=0.0, durations=durations)
    if hold_out:
        return learned, _held_out_for_runs(runs, reduced.folds, first_set)
    return learned, [first_set] * len(runs)


def new_subjects_delay(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    file: ResponseFile,
    options: OptionsInForce,
    resources: Resources,
    folder: Path | None,
) -> float:
    """Return how many seconds later than the stored responses those of a new subject are."""
    with scratch_in(folder) as scratch:
        reduced = reduce_runs(runs, series_files, options, resources, scratch, everywhere=True)
        dataset = Dataset(reduced.amplitudes, reduced.read_at_locations)
        scores = dataset.delay_scores(file.sets.anchors)
    return round(file.sets.reference.delay_of(scores), DELAY_DECIMALS)
