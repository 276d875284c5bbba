"""Learn one shape for a study, and for each subject the shape without them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.files import FilePath
from ...io.stored import shapes as stored
from ...io.stored.provenance import Settings
from ...io.stored.records import fields_of, read_record, write_record
from ...methods.adaptive.alternate import ShapeEstimate
from ...methods.adaptive.evidence import as_z
from ...methods.adaptive.folds import shape_basis
from ...methods.adaptive.likelihood import ShapeLikelihood
from ...methods.adaptive.prior import Prior
from ...methods.adaptive.study import (
    fold_numbers,
    groups_differ,
    lowest_correlation,
    study_shape,
    subject_warps,
)
from ...model.design import RunShape
from ...model.events import Condition, typical_duration
from ...model.hrf import Response
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen
from .curves import (
    for_a_parcel,
    instant_warnings,
    learned_curve,
    oriented,
    plain_curve,
    shape_warnings,
    usual_response,
    why_not,
)
from .learn import ShapeFiles, write_shape
from .subject import read_likelihood
from .supplied import held_out_from

_HELD_OUT_STEP = 5  # samples of the whole curve for each of a held-out one
_GROUPS_DIFFER = 0.05  # the usual level; it decides a warning alone
_SERVED_WELL = 0.88  # about the share of their effect that a subject keeps when 1 s off


@dataclass(frozen=True)
class _Part:
    """The subjects that have a parcel, or all of them for the whole."""

    having: Array
    likelihood: ShapeLikelihood
    log_factors: Array
    voxels: int


class _Learner:
    def __init__(self, files: Sequence[FilePath], chosen: Chosen) -> None:
        self.files, self.summaries = files, [read_record(f, stored.SubjectSummary) for f in files]
        self.options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
        self.basis = shape_basis([], chosen[LearningOptions])
        self.canonical = Prior.canonical(self.basis)
        self.times = self.basis.times[::_HELD_OUT_STEP].round(6)
        every = (each for summary in self.summaries for each in summary.durations.items())
        self.duration = typical_duration(Condition.of(name, 0, length) for name, length in every)

    def part(self, label: int) -> _Part:
        having = [i for i, summary in enumerate(self.summaries) if label in summary.labels]
        own = [(self.summaries[i], self.summaries[i].labels.index(label)) for i in having]
        return _Part(
            np.array(having),
            ShapeLikelihood.stack(
                [read_likelihood(self.files[i], self.summaries[i], label) for i in having]
            ),
            np.array([summary.log_factors[at] for summary, at in own]),
            sum(summary.voxels[at] for summary, at in own),
        )

    def fit(self, part: _Part, among: Array, centre: ShapeEstimate | None) -> ShapeEstimate | None:
        """The shape of the subjects `among`, shrunk towards a `centre` or the canonical HRF."""
        own = among[part.having]
        prior = Prior.around(self.basis, centre) if centre else self.canonical
        return study_shape(
            part.likelihood[own], part.log_factors[own], prior, self.options.max_iterations
        )

    def refined(
        self, part: _Part, among: Array, centre: ShapeEstimate | None
    ) -> ShapeEstimate | None:
        """`fit`, or the centre where that gives nothing."""
        found = self.fit(part, among, centre)
        return found if found and found.converged else centre

    def curve(
        self, part: _Part, among: Array, centre: ShapeEstimate | None, fallback: Array
    ) -> stored.Curve:
        found, log_factor = (
            self.fit(part, among, centre),
            part.log_factors[among[part.having]].sum(),
        )
        reason = why_not(found, log_factor)
        curve = plain_curve(self.basis.times, fallback, reason)
        if found:
            curve = learned_curve(found, self.basis, self.duration, self.options, reason, fallback)
        return replace(curve, evidence_z=as_z(log_factor), voxels=part.voxels)

    def sampled(self, shape: ShapeEstimate | None) -> Array | None:
        if shape is None:
            return None
        return oriented(shape, self.basis, self.duration).curve(self.times)[:, 0].round(7)


def _group_warnings(curves: dict[str, stored.Curve], p: float | None, parcels: bool) -> list[str]:
    if p is None or p >= _GROUPS_DIFFER:
        return []
    peaks = ", ".join(f"{curve.time_to_peak:.1f} s in {name!r}" for name, curve in curves.items())
    by_region = (
        " Each group's shape is that of most of its responding locations, so a region that does "
        "not share the difference will show a false one. Give regions their own with --parcels."
    ) * (not parcels)
    return [
        f"The groups' responses differ in timing (p = {p:.2g}; they peak at {peaks}). "
        "Under one shape for all, that would pass for a difference in amplitude." + by_region
    ]


def _spread_warnings(learner: _Learner, whole: _Part, group_of: Array) -> list[str]:
    """Where subjects who share a shape clearly differ in timing."""
    notes = []
    for group in dict.fromkeys(group_of.tolist()):
        own = group_of == group
        kept, delays = lowest_correlation(
            whole.likelihood[own], whole.log_factors[own], learner.canonical
        )
        early, late = np.percentile(delays, [10, 90])
        if kept < _SERVED_WELL:
            notes.append(
                f"The subjects' responses differ{f' within {group!r}' * bool(group)}: "
                f"their delays run from {early:+z.1f} to {late:+z.1f} s. Under one shape, those "
                "furthest from it seem to respond less. If you compare groups, give each its own "
                "shape with --groups, or --shape-groups in the BIDS app."
            )
    return notes


def _write_for_subject(shape: stored.Shape, member: stored.Member, path: Path) -> Path:
    def sampled(response: Response | None) -> stored.SampledShape | None:
        own = RunShape((response,), unit_duration=shape.trial_duration) if response else None
        return stored.SampledShape.of(own) if own else None

    shapes = stored.RunShapes(None, "other subjects", settings=shape.settings)
    if member.held_out is not None:
        own = held_out_from(shape, member.held_out)
        parcel_file = shape.settings.options[LearningOptions].parcels
        parcels = {label: sampled(response) for label, response in own.parcels.items()}
        shapes = replace(shapes, whole=sampled(own.whole), parcel_file=parcel_file, parcels=parcels)
    return write_record(path, shapes)


def learn_study(
    files: Sequence[FilePath],
    labels: Sequence[str],
    groups: Sequence[str],
    chosen: Chosen,
    folder: Path,
) -> ShapeFiles:
    """Write shape.json and shape.tsv. `run_shapes` has a file a subject, learned without them.

    A group's shape is shrunk towards the study's, and a parcel's towards its group's.
    """
    learner, everyone = _Learner(files, chosen), np.ones(len(files), bool)
    whole = learner.part(0)
    folds = fold_numbers(len(files))
    group_of = np.array(groups or [""] * len(files))
    centre = learner.refined(whole, everyone, None)
    curve = learner.curve(whole, everyone, None, usual_response(learner.basis))
    by_group = {
        g: learner.curve(whole, group_of == g, centre, curve.response)
        for g in dict.fromkeys(groups)
    }

    keys = list(zip(folds.tolist(), group_of.tolist(), strict=True))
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

    warps = subject_warps(whole.likelihood, learner.canonical)
    members = [
        stored.Member(
            label=labels[i],
            group=groups[i] if groups else None,
            bold=[run.bold[0] for run in summary.inputs if run.bold],
            fingerprints=summary.fingerprints,
            evidence_z=as_z(summary.log_factors[0]),
            delay=round(warps[i, 0], 2),
            stretch=round(np.exp(warps[i, 1]), 2),
            held_out=list(others).index(keys[i]) if len(files) > 1 else None,
        )
        for i, summary in enumerate(learner.summaries)
    ]
    p = groups_differ(warps, groups)
    responses = [stored.HeldOut(learner.sampled(without[key]), held_out[key]) for key in others]
    notes = [note for summary in learner.summaries for note in summary.notes]
    shape = stored.Shape(
        **fields_of(curve),
        inference="other subjects",
        whole_trial=False,
        trial_duration=learner.duration,
        warnings=[
            *shape_warnings(curve, parcels),
            *_group_warnings(by_group, p, bool(parcels)),
            *_spread_warnings(learner, whole, group_of),
            *instant_warnings(sum(each.instant for each in learner.summaries), whole.voxels),
            *dict.fromkeys(notes),
        ],
        learned_from=[path for member in members for path in member.bold],
        times=learner.basis.times.round(6),
        canonical=usual_response(learner.basis),
        parcels=parcels,
        settings=Settings(Chosen(chosen[LearningOptions], learner.options)),
        inputs=[run for summary in learner.summaries for run in summary.inputs],
        study=stored.Study(members, learner.times, responses, by_group, p),
    )
    paths = (folder / f"subject-{number}_shapes.json" for number in range(1, len(members) + 1))
    written = [_write_for_subject(shape, *pair) for pair in zip(members, paths, strict=True)]
    return write_shape(shape, written, folder)
