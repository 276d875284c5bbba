"""Write each location's responses and their maps, and say which of them serve a run."""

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
    """The last of the `responses` is from the `training` set that has all data."""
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


def _write_maps(
    writer: Writer | None,
    masked_space: MaskedSpace,
    features: Array,
    kind: str,
    group: str | None,
    start: str,
) -> LocalMaps:
    maps = dict(zip(FEATURES, features, strict=True))
    for name, values in maps.items() if writer else ():
        assert writer
        writer.map(
            start + map_stem(name),
            masked_space,
            values,
            np.nan,
            statistic=name,
            units="none" if name == "evidence" else "s",
            description=_DESCRIPTIONS[name],
            dynamics=kind,
        )
    is_clear = maps["evidence"] > CLEAR_Z

    def quartiles(name: str) -> list[float] | None:
        if not is_clear.any():
            return None
        return np.percentile(maps[name][is_clear].astype(float), [25, 50, 75]).round(2).tolist()

    count = int(is_clear.sum())
    return LocalMaps(kind, group, start, count, quartiles("timeToPeak"), quartiles("width"))


def write_local(
    sets: ResponseSets,
    mapped: Mapping[str | None, LocalResponses],
    datasets: Sequence[Dataset],
    training: TrainedPriors,
    masked_space: MaskedSpace,
    provenance: Provenance,
    folder: Path | None,
) -> LearnedLocally:
    """Write the `sets`, and the maps of each group that is `mapped`, where None stands for all.

    Without a `folder` they are only described.
    """
    writer, maps = Writer(folder, provenance) if folder else None, []
    labels = distinct_labels([group for group in mapped if group is not None])
    for group, responses in mapped.items():
        for number, kind in enumerate(sets.kinds):
            start = "" if group is None else f"group-{labels[group]}_"
            if number:
                start += f"desc-{kind}_"
            maps.append(
                _write_maps(writer, masked_space, responses.features[number], kind, group, start)
            )
    notes = []
    if max(entry.locations for entry in maps) <= _BY_CHANCE * len(masked_space.locations):
        notes.append(_NOTHING_CLEAR)
    for kind, prior in training.priors.items():
        notes += echo_warnings(prior)
        notes += lag_warnings(condition_lags(datasets, kind, training.anchors[kind], prior))
    if writer is None:
        return LearnedLocally(LocalFileFacts("", masked_space.space.extension, maps), [], notes)
    path = write_record(responses_beside(writer.folder / SHAPE_FILE), sets)
    local = LocalFileFacts(checksum_of(path), masked_space.space.extension, maps)
    return LearnedLocally(local, [path, *writer.files], notes)


def durations_of(amplitudes: Sequence[Amplitude]) -> dict[str, float]:
    """Each condition's typical duration."""
    return {name: amplitude.duration for amplitude in amplitudes for name in amplitude.conditions}


def with_local(shapes: RunShapes, local: LocalShapes, file: ResponseFile) -> RunShapes:
    """The `shapes` of a run, with `local` responses in place of one shape."""
    duration = float(np.median(list(local.durations.values())))
    typical = file.sets.typical[list(local.sets), file.kind_for(duration)]
    responses = (delayed(file.curves.combine(mixture), (local.delay,)) for mixture in typical)
    whole = SampledShape.of(RunShape(tuple(responses), local.starts, duration))
    return replace(shapes, whole=whole, method="local", local=local)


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
    """One subject's responses, and those for each run, which it has no part in if `hold_out`."""
    count, eligible = len(reduced.locations), np.flatnonzero(reduced.labels >= 0)
    whole_data, *held_out = reduced.readers(hold_out=hold_out)
    responses = []
    for read in [*held_out, whole_data]:
        datasets = [Dataset(reduced.amplitudes, read)]
        (training,) = train(datasets, [np.array([0])], count, eligible, threads)
        responses += learn_responses(datasets, [training], [(0, None)], count, threads)
    whole = response_sets(masked_space, responses[-1:], training)
    mapped: dict[str | None, LocalResponses] = {None: responses[-1]}
    learned = write_local(whole, mapped, datasets, training, masked_space, provenance, folder)

    sets, durations = (
        response_sets(masked_space, responses, training),
        durations_of(reduced.amplitudes),
    )
    same_data = LocalShapes(InMemory("learned responses", sets), "", (0,), (0,), 0.0, durations)
    if folder:
        path = write_record(folder / "held_out.npz", sets)
        same_data = replace(same_data, path=str(path), checksum=checksum_of(path))
    if not hold_out:
        return learned, [same_data] * len(runs)
    if len(runs) == 1:
        starts = quarter_starts(runs[0].experiment.kept)
        return learned, [replace(same_data, sets=tuple(range(len(starts))), starts=starts)]
    return learned, [replace(same_data, sets=(fold,)) for fold in reduced.folds.tolist()]


def new_subjects_delay(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    file: ResponseFile,
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path | None,
) -> float:
    """How much later than the stored responses a subject's are, who took no part in them."""
    with scratch_in(folder) as scratch:
        reduced = reduce_runs(runs, series_files, chosen, resources, scratch, everywhere=True)
        scores = Dataset(reduced.amplitudes, reduced.at).delay_scores(file.sets.anchors)
    return file.sets.reference.delay_of(scores)
