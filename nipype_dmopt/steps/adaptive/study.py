"""Learn a study's responses, and for each subject those without them.

There is always one shape for all locations. It sums up any local responses, and serves data in
another space.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.files import FilePath
from ...io.stored import shapes as stored
from ...io.stored.local import ResponseFile, responses_beside
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.records import fields_of, read_record, write_record
from ...methods.adaptive.condition_lags import common_lags
from ...methods.adaptive.evidence import as_z
from ...methods.adaptive.local import Progress
from ...methods.adaptive.one_shape import prior_around, prior_within
from ...methods.adaptive.reduction import shape_basis
from ...methods.adaptive.study import SubjectShapes, fold_numbers, groups_differ, subject_warps
from ...model.design import RunShape
from ...model.events import Condition, typical_duration
from ...model.hrf import Response
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce
from ..runs.copies import copy_notes
from .curves import (
    echo_warnings,
    for_a_parcel,
    instant_warnings,
    lag_warnings,
    learned_curve,
    plain_curve,
    shape_warnings,
    shift_warnings,
    usual_response,
    why_not,
)
from .learn import ShapeFiles, write_shape
from .local import SHAPE_FILE, durations_of, with_local
from .local_study import learn_local_study, unshared_space
from .supplied import held_out_from

_HELD_OUT_STEP = 5  # samples of the whole curve for each of a held-out one
_GROUPS_DIFFER = 0.05  # the usual level; it decides a warning alone
_SERVED_WELL = 0.88  # about the share of their effect that a subject keeps when 1 s off


@dataclass(frozen=True)
class _Part:
    """The subjects that have a parcel, or all of them for the whole."""

    having: Array
    chi_squared: Array
    log_factors: Array
    voxels: int


class _Learner:
    def __init__(self, files: Sequence[FilePath], chosen: OptionsInForce) -> None:
        self.summaries = [read_record(path, stored.SubjectSummary) for path in files]
        self.options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
        self.basis = shape_basis([], chosen[LearningOptions])
        self.times = self.basis.times[::_HELD_OUT_STEP].round(6)
        amplitudes = (amplitude for summary in self.summaries for amplitude in summary.amplitudes)
        self.duration = typical_duration(
            Condition.of(amplitude.conditions[0], 0, amplitude.duration) for amplitude in amplitudes
        )
        self.prior = prior_within(self.basis, self.duration)

    def part(self, label: int) -> _Part:
        having = [i for i, summary in enumerate(self.summaries) if label in summary.labels]
        places = [(self.summaries[i], self.summaries[i].labels.index(label)) for i in having]
        return _Part(
            np.array(having),
            np.array([summary.chi_squared[at] for summary, at in places], float),
            np.array([summary.log_factors[at] for summary, at in places]),
            sum(summary.voxels[at] for summary, at in places),
        )

    def fit(self, part: _Part, among: Array, centre: SubjectShapes | None) -> SubjectShapes | None:
        """The shapes of the subjects `among`, shrunk towards a `centre` or the canonical HRF."""
        chosen = among[part.having]
        prior = prior_around(centre.mean, self.prior) if centre else self.prior
        return SubjectShapes.learn(part.chi_squared[chosen], part.log_factors[chosen], prior)

    def refined(
        self, part: _Part, among: Array, centre: SubjectShapes | None
    ) -> SubjectShapes | None:
        """`fit`, or the centre where that gives nothing."""
        return self.fit(part, among, centre) or centre

    def curve(
        self, part: _Part, among: Array, centre: SubjectShapes | None, fallback: Array
    ) -> stored.Curve:
        log_factor = part.log_factors[among[part.having]].sum()
        if subjects := self.fit(part, among, centre):
            shape = subjects.shape(self.basis, self.duration)
            curve = learned_curve(shape, self.basis, self.duration, self.options)
        else:
            curve = plain_curve(self.basis.times, fallback, why_not(None, log_factor))
        return replace(curve, evidence_z=as_z(log_factor), voxels=part.voxels)

    def sampled(self, subjects: SubjectShapes | None) -> Array | None:
        if subjects is None:
            return None
        coefficients = subjects.shape(self.basis, self.duration).coefficients
        return (self.basis.response.curve(self.times) @ coefficients).round(7)


def _group_warnings(
    curves: dict[str, stored.Curve], p: float | None, *, parcels: bool
) -> list[str]:
    if p is None or p >= _GROUPS_DIFFER:
        return []
    peaks = ", ".join(f"{curve.time_to_peak:.1f} s in {name!r}" for name, curve in curves.items())
    by_region = (
        " Each group's shape is that of most of its responding locations, so a region that does "
        "not share the difference will show a false one. Give each location its own with "
        "--method local, or each region with --parcels."
    ) * (not parcels)
    return [
        f"The groups' responses differ in timing (p = {p:.2g}; they peak at {peaks}). "
        "Under one shape for all, that would pass for a difference in amplitude." + by_region
    ]


def _spread_warnings(learner: _Learner, whole: _Part, group_of: Array) -> list[str]:
    """Where subjects who share a shape clearly differ in timing."""
    notes = []
    for group in dict.fromkeys(group_of.tolist()):
        is_member = group_of == group
        if not (subjects := learner.fit(whole, is_member, None)):
            continue
        grams = np.array([summary.gram for summary in learner.summaries])[is_member]
        kept = subjects.lowest_correlation(grams, learner.duration)
        early, late = np.percentile(subjects.delays, [10, 90])
        if kept < _SERVED_WELL:
            notes.append(
                f"The subjects' responses differ{f' within {group!r}' * bool(group)}: "
                f"their delays run from {early:+z.1f} to {late:+z.1f} s. Under one shape, those "
                "furthest from it seem to respond less. --method local gives each a delay. Or give "
                "each group its own shape with --groups, or --shape-groups in the BIDS app."
            )
    return notes


def _for_subject(shape: stored.Shape, member: stored.Member) -> stored.RunShapes:
    def sampled(response: Response | None) -> stored.SampledShape | None:
        own = RunShape((response,), unit_duration=shape.trial_duration) if response else None
        return stored.SampledShape.of(own) if own else None

    shapes = stored.RunShapes(None, "other subjects", settings=shape.settings)
    if member.held_out is not None:
        own = held_out_from(shape, member.held_out)
        parcel_file = shape.settings.options[LearningOptions].parcels
        parcels = {label: sampled(response) for label, response in own.parcels.items()}
        shapes = replace(shapes, whole=sampled(own.whole), parcel_file=parcel_file, parcels=parcels)
    return shapes


def _one_shape(
    learner: _Learner,
    labels: Sequence[str],
    groups: Sequence[str],
    keys: Sequence[tuple[int, str]],
    settings: Settings,
) -> stored.Shape:
    """A group's shape is shrunk towards the study's, and a parcel's towards its group's.

    `keys` are each subject's fold and group.
    """
    everyone, whole = np.ones(len(keys), bool), learner.part(0)
    folds = np.array([fold for fold, _ in keys])
    group_of = np.array([group for _, group in keys])
    centre = learner.refined(whole, everyone, None)
    curve = learner.curve(whole, everyone, None, usual_response(learner.basis))
    by_group = {
        g: learner.curve(whole, group_of == g, centre, curve.response)
        for g in dict.fromkeys(groups)
    }

    others = {(fold, group): (folds != fold) & (group_of == group) for fold, group in keys}
    without = {key: learner.refined(whole, folds != key[0], None) for key in others}
    if groups:
        without = {key: learner.refined(whole, others[key], each) for key, each in without.items()}
    parcels: dict[int, stored.Curve] = {}
    held_out: dict[tuple[int, str], dict[int, Array | None]] = {key: {} for key in others}
    for label in sorted({label for each in learner.summaries for label in each.labels} - {0}):
        part = learner.part(label)
        found = learner.curve(part, everyone, centre, curve.response)
        parcels[label] = replace(found, reason=for_a_parcel(found.reason))
        for key, among in others.items():
            held_out[key][label] = learner.sampled(learner.refined(part, among, without[key]))

    warps = subject_warps(whole.chi_squared, learner.prior)
    members = [
        stored.Member(
            label=labels[i],
            group=groups[i] if groups else None,
            bold=[run.bold[0] for run in summary.inputs if run.bold],
            fingerprints=summary.fingerprints,
            evidence_z=as_z(summary.log_factors[0]),
            delay=round(warps[i, 0], 2),
            stretch=round(np.exp(warps[i, 1]), 2),
            held_out=list(others).index(keys[i]) if len(keys) > 1 else None,
        )
        for i, summary in enumerate(learner.summaries)
    ]
    p = groups_differ(warps, groups)
    responses = [stored.HeldOut(learner.sampled(without[key]), held_out[key]) for key in others]
    return stored.Shape(
        **fields_of(curve),
        inference="other subjects",
        whole_trial=False,
        trial_duration=learner.duration,
        warnings=[
            *shape_warnings(curve, parcels),
            *_group_warnings(by_group, p, parcels=bool(parcels)),
            *_spread_warnings(learner, whole, group_of),
            *instant_warnings(sum(each.instant for each in learner.summaries), whole.voxels),
            *lag_warnings(common_lags([summary.lags for summary in learner.summaries])),
            *(echo_warnings(centre.mean) if centre else ()),
        ],
        learned_from=[path for member in members for path in member.bold],
        times=learner.basis.times.round(6),
        canonical=usual_response(learner.basis),
        parcels=parcels,
        settings=settings,
        inputs=[run for summary in learner.summaries for run in summary.inputs],
        study=stored.StudyFacts(members, learner.times, responses, by_group, p),
    )


def learn_study(
    files: Sequence[FilePath],
    labels: Sequence[str],
    groups: Sequence[str],
    chosen: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: Progress = lambda *_: None,
) -> ShapeFiles:
    """Write shape.json and shape.tsv. `run_shapes` has a file a subject, learned without them."""
    learner = _Learner(files, chosen)
    summaries = learner.summaries
    group_of = list(groups) or [""] * len(files)
    keys = list(zip(fold_numbers(group_of).tolist(), group_of, strict=True))
    settings = Settings(OptionsInForce(chosen[LearningOptions], learner.options))
    shape = _one_shape(learner, labels, groups, keys, settings)
    assert shape.study
    members = list(shape.study.subjects)
    run_shapes = [_for_subject(shape, member) for member in members]

    learned, notes = None, list(shape.warnings)
    is_local = chosen[LearningMethodOptions].method == "local"
    if is_local and (obstacle := unshared_space(summaries)):
        notes.insert(0, obstacle)
    elif is_local:
        settings = Settings(settings.options | OptionsInForce(summaries[0].data))
        provenance = Provenance(settings=settings, inputs=tuple(shape.inputs))
        local = learn_local_study(files, summaries, keys, provenance, threads, progress, folder)
        learned, notes = local.learned, [*shift_warnings(shape), *local.learned.warnings]
        file = ResponseFile(responses_beside(folder / SHAPE_FILE))
        for index, (member, offset) in enumerate(zip(members, local.offsets, strict=True)):
            members[index] = replace(member, offset=offset)
            if member.held_out is not None:
                durations = durations_of(summaries[index].amplitudes)
                serving = stored.LocalShapes(
                    str(file.path),
                    learned.local.checksum,
                    (member.held_out,),
                    (0,),
                    offset,
                    durations,
                )
                run_shapes[index] = with_local(run_shapes[index], serving, file)

    notes += dict.fromkeys(note for summary in summaries for note in summary.notes)
    notes += copy_notes(files for summary in summaries for files in summary.inputs)
    study = replace(shape.study, subjects=members)
    paths = [
        write_record(folder / f"subject-{number}_shapes.json", shapes)
        for number, shapes in enumerate(run_shapes, 1)
    ]
    shape = replace(shape, warnings=notes, study=study, settings=settings)
    return write_shape(shape, paths, learned, folder)
