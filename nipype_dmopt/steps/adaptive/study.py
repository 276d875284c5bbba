"""Learn a study's responses, and again without each subject.

A *shape* is one HRF that many locations share, and the *whole* is all locations, as against one
parcel. There is always a shape for the whole. It sums up any local responses, and serves data in
another space.

A *fold* is the subjects who are held out together, and a *cell* is a subject's fold and group. A
`Member` is a subject. A subject's *scores* are the χ² of each plausible response in
model/library.py, by its delay and its *form*, which is its width and tail. A *centre* is shapes
already learned, around which a prior is set. See "One shape" in docs/methods.md.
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
from ...methods.adaptive.one_shape import prior_around, prior_within
from ...methods.adaptive.reduction import shape_basis
from ...methods.adaptive.study import SubjectShapes, fold_numbers, groups_differ, subject_warps
from ...model.design import RunShape
from ...model.events import Condition, typical_duration
from ...model.hrf import Response
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce
from ...progress import StageProgress
from ..runs.copies import copy_notes
from .curves import (
    canonical_curve,
    echo_warnings,
    fallback_reason,
    instant_warnings,
    lag_warnings,
    learned_curve,
    plain_curve,
    reason_for_a_parcel,
    shape_warnings,
    shift_warnings,
)
from .learn import TIME_DECIMALS, ShapeFiles, write_shape
from .local import SHAPE_FILE, durations_of, one_response_set, with_local
from .local_study import (
    FoldAndGroup,
    LocalStudy,
    learn_local_study,
    no_progress,
    unshared_space_warning,
)
from .reduction import WHOLE
from .supplied import held_out_from

# There are many held-out curves, so shape.json has them more coarsely. Both are round choices.
_HELD_OUT_STEP = 5  # samples of the whole curve for each of a held-out one
_HELD_OUT_DECIMALS = 7
_GROUPS_DIFFER = 0.05  # the usual level; it decides a warning alone
_SERVED_WELL = 0.88  # about the share of their effect that a subject keeps when 1 s off


@dataclass(frozen=True)
class _PartScores:
    """The scores of the `subjects` that have a parcel, or of all of them for the whole.

    `subjects` are indices into the study's. `chi_squared` is those subjects × the library's delays
    × forms. `log_factors` has each one's log Bayes factor for any response. `voxels` counts their
    responding locations together.
    """

    subjects: Array
    chi_squared: Array
    log_factors: Array
    voxels: int


class _StudyLearner:
    """Learns one shape from any of a study's subjects.

    In each method, `is_included` has a bool for each of the study's subjects, and marks those to
    learn from.
    """

    def __init__(self, files: Sequence[FilePath], options: OptionsInForce) -> None:
        self.summaries = [read_record(path, stored.SubjectSummary) for path in files]
        self.options = options[AdaptiveOptions].resolved(options[LearningOptions])
        self.basis = shape_basis([], options[LearningOptions])
        self.held_out_times = self.basis.times[::_HELD_OUT_STEP].round(TIME_DECIMALS)
        conditions = []
        for summary in self.summaries:
            for amplitude in summary.amplitudes:
                conditions.append(Condition.of(amplitude.conditions[0], 0, amplitude.duration))
        self.duration = typical_duration(conditions)
        self.prior = prior_within(self.basis, self.duration)
        self.everyone = np.ones(len(files), bool)

    def parcel_labels(self) -> list[int]:
        """Return the labels of the parcels that any subject has, in order."""
        labels = {label for summary in self.summaries for label in summary.labels}
        return sorted(labels - {WHOLE})

    def scores(self, label: int) -> _PartScores:
        """Gather the subjects' scores for one parcel, or for the whole."""
        subjects = []
        chi_squared = []
        log_factors = []
        voxels = 0
        for subject, summary in enumerate(self.summaries):
            if label in summary.labels:
                index = summary.labels.index(label)
                subjects.append(subject)
                chi_squared.append(summary.chi_squared[index])
                log_factors.append(summary.log_factors[index])
                voxels += summary.voxels[index]
        return _PartScores(
            np.array(subjects), np.array(chi_squared, float), np.array(log_factors), voxels
        )

    def fit(
        self, scores: _PartScores, is_included: Array, centre: SubjectShapes | None = None
    ) -> SubjectShapes | None:
        """Learn some subjects' shapes, shrunk towards a `centre` or else the canonical HRF.

        There are none where those subjects show no response.
        """
        is_used = is_included[scores.subjects]
        prior = self.prior
        if centre:
            prior = prior_around(centre.mean, self.prior)
        return SubjectShapes.learn(scores.chi_squared[is_used], scores.log_factors[is_used], prior)

    def refine(
        self, scores: _PartScores, is_included: Array, centre: SubjectShapes | None
    ) -> SubjectShapes | None:
        """Learn some subjects' shapes around a `centre`, or keep that where they show nothing."""
        return self.fit(scores, is_included, centre) or centre

    def curve(
        self, scores: _PartScores, is_included: Array, centre: SubjectShapes | None, fallback: Array
    ) -> stored.Curve:
        """Describe some subjects' mean shape, or the `fallback` where they show no response."""
        is_used = is_included[scores.subjects]
        log_factor = scores.log_factors[is_used].sum()
        shapes = self.fit(scores, is_included, centre)
        if shapes:
            mean_shape = shapes.shape(self.basis, self.duration)
            curve = learned_curve(mean_shape, self.basis, self.duration, self.options)
        else:
            curve = plain_curve(self.basis.times, fallback, fallback_reason(None, log_factor))
        return replace(curve, evidence_z=as_z(log_factor), voxels=scores.voxels)

    def held_out_samples(self, shapes: SubjectShapes | None) -> Array | None:
        """Sample the subjects' mean shape at the `held_out_times`. None stays None."""
        if shapes is None:
            return None
        coefficients = shapes.shape(self.basis, self.duration).coefficients
        splines = self.basis.response.curve(self.held_out_times)
        return (splines @ coefficients).round(_HELD_OUT_DECIMALS)


def _group_warnings(
    curves: dict[str, stored.Curve], p: float | None, *, has_parcels: bool
) -> list[str]:
    """Warn where the groups' `curves` differ in timing, by the `p` of that test."""
    if p is None or p >= _GROUPS_DIFFER:
        return []
    peaks = ", ".join(f"{curve.time_to_peak:.1f} s in {name!r}" for name, curve in curves.items())
    note = (
        f"The groups' responses differ in timing (p = {p:.2g}; they peak at {peaks}). "
        "Under one shape for all, that would pass for a difference in amplitude."
    )
    if not has_parcels:
        note += (
            " Each group's shape is that of most of its responding locations, so a region that "
            "does not share the difference will show a false one. Give each location its own with "
            "--method local, or each region with --parcels."
        )
    return [note]


def _spread_warnings(learner: _StudyLearner, whole: _PartScores, groups: Array) -> list[str]:
    """Warn where subjects who share a shape clearly differ in timing.

    `groups` has each subject's group.
    """
    grams = np.array([summary.gram for summary in learner.summaries])
    notes = []
    for group in dict.fromkeys(groups.tolist()):
        is_member = groups == group
        shapes = learner.fit(whole, is_member)
        if not shapes:
            continue
        correlation = shapes.lowest_correlation(grams[is_member], learner.duration)
        if correlation < _SERVED_WELL:
            early, late = np.percentile(shapes.delays, [10, 90])
            within = f" within {group!r}" if group else ""
            notes.append(
                f"The subjects' responses differ{within}: "
                f"their delays run from {early:+z.1f} to {late:+z.1f} s. Under one shape, those "
                "furthest from it seem to respond less. --method local gives each a delay. Or give "
                "each group its own shape with --groups, or --shape-groups in the BIDS app."
            )
    return notes


def _model_warnings(
    learner: _StudyLearner, whole: _PartScores, centre: SubjectShapes | None
) -> list[str]:
    """Warn of artefacts, of conditions that differ in timing, and of an event not modelled."""
    n_instant = sum(summary.instant for summary in learner.summaries)
    notes = instant_warnings(n_instant, whole.voxels)
    notes += lag_warnings(common_lags([summary.lags for summary in learner.summaries]))
    if centre:
        notes += echo_warnings(centre.mean)
    return notes


def _held_out_responses(
    learner: _StudyLearner, whole: _PartScores, cells: Sequence[FoldAndGroup], *, has_groups: bool
) -> list[stored.HeldOut]:
    """Learn the responses for each distinct one of the subjects' `cells`, without its fold.

    A group's shape is shrunk towards the study's, and a parcel's towards its group's.
    """
    folds = np.array([fold for fold, _ in cells])
    groups = np.array([group for _, group in cells])
    peers = {}  # the subjects of the same group in the other folds
    centres = {}
    for cell in dict.fromkeys(cells):
        fold, group = cell
        peers[cell] = (folds != fold) & (groups == group)
        centres[cell] = learner.fit(whole, folds != fold)
        if has_groups:
            centres[cell] = learner.refine(whole, peers[cell], centres[cell])

    parcels: dict[FoldAndGroup, dict[int, Array | None]] = {cell: {} for cell in centres}
    for label in learner.parcel_labels():
        scores = learner.scores(label)
        for cell, centre in centres.items():
            shapes = learner.refine(scores, peers[cell], centre)
            parcels[cell][label] = learner.held_out_samples(shapes)

    responses = []
    for cell, centre in centres.items():
        responses.append(stored.HeldOut(learner.held_out_samples(centre), parcels[cell]))
    return responses


def _members(
    summaries: Sequence[stored.SubjectSummary],
    labels: Sequence[str],
    cells: Sequence[FoldAndGroup],
    warps: Array,
    *,
    has_groups: bool,
) -> list[stored.Member]:
    """Describe each subject. `warps` has their own delay and log width, as subjects × 2.

    The `labels` are the subjects' names, and the delays are in seconds.
    """
    distinct_cells = list(dict.fromkeys(cells))
    members = []
    for subject, summary in enumerate(summaries):
        _, group = cells[subject]
        delay, log_width = warps[subject]
        held_out = None
        if len(cells) > 1:  # a lone subject cannot be held out
            held_out = distinct_cells.index(cells[subject])
        member = stored.Member(
            label=labels[subject],
            group=group if has_groups else None,
            bold=[run.bold[0] for run in summary.inputs if run.bold],
            fingerprints=summary.fingerprints,
            evidence_z=as_z(summary.log_factors[0]),
            delay=round(delay, 2),
            stretch=round(np.exp(log_width), 2),
            held_out=held_out,
        )
        members.append(member)
    return members


def _parcel_curves(
    learner: _StudyLearner, centre: SubjectShapes | None, fallback: Array
) -> dict[int, stored.Curve]:
    """Describe each parcel's shape from all subjects, shrunk towards the study's `centre`."""
    curves = {}
    for label in learner.parcel_labels():
        curve = learner.curve(learner.scores(label), learner.everyone, centre, fallback)
        curves[label] = replace(curve, reason=reason_for_a_parcel(curve.reason))
    return curves


def _learn_one_shape(
    learner: _StudyLearner,
    labels: Sequence[str],
    groups: Sequence[str],
    cells: Sequence[FoldAndGroup],
    settings: Settings,
) -> stored.Shape:
    """Learn the study's shape, those of its groups and parcels, and the held-out ones.

    `cells` are each subject's fold and group. `groups` is empty where there are none.
    """
    whole = learner.scores(WHOLE)
    subject_groups = np.array([group for _, group in cells])
    centre = learner.fit(whole, learner.everyone)
    curve = learner.curve(whole, learner.everyone, None, canonical_curve(learner.basis))
    group_curves = {}
    for group in dict.fromkeys(groups):
        group_curves[group] = learner.curve(whole, subject_groups == group, centre, curve.response)
    parcel_curves = _parcel_curves(learner, centre, curve.response)
    held_out = _held_out_responses(learner, whole, cells, has_groups=bool(groups))

    warps = subject_warps(whole.chi_squared, learner.prior)
    members = _members(learner.summaries, labels, cells, warps, has_groups=bool(groups))
    group_p = groups_differ(warps, groups)
    notes = shape_warnings(curve, parcel_curves)
    notes += _group_warnings(group_curves, group_p, has_parcels=bool(parcel_curves))
    notes += _spread_warnings(learner, whole, subject_groups)
    notes += _model_warnings(learner, whole, centre)
    return stored.Shape(
        **fields_of(curve),
        inference="other subjects",
        whole_trial=False,
        trial_duration=learner.duration,
        warnings=notes,
        learned_from=[path for member in members for path in member.bold],
        times=learner.basis.times.round(TIME_DECIMALS),
        canonical=canonical_curve(learner.basis),
        parcels=parcel_curves,
        settings=settings,
        inputs=[run for summary in learner.summaries for run in summary.inputs],
        study=stored.StudyFacts(members, learner.held_out_times, held_out, group_curves, group_p),
    )


def _shapes_for_subject(shape: stored.Shape, member: stored.Member) -> stored.RunShapes:
    """Return the shapes that were learned without a subject; canonical for a lone one."""

    def sample(response: Response | None) -> stored.SampledShape | None:
        if response is None:
            return None
        return stored.SampledShape.of(RunShape((response,), unit_duration=shape.trial_duration))

    shapes = stored.RunShapes(None, "other subjects", settings=shape.settings)
    if member.held_out is None:
        return shapes
    held_out = held_out_from(shape, member.held_out)
    parcel_file = shape.settings.options[LearningOptions].parcels
    parcels = {label: sample(response) for label, response in held_out.parcels.items()}
    return replace(shapes, whole=sample(held_out.whole), parcel_file=parcel_file, parcels=parcels)


def _with_local_study(shape: stored.Shape, local: LocalStudy) -> stored.Shape:
    """Give the subjects their delays, and keep the warnings that bear on local responses."""
    assert shape.study
    members = []
    for member, offset in zip(shape.study.subjects, local.offsets, strict=True):
        members.append(replace(member, offset=offset))
    notes = shift_warnings(shape) + local.learned.warnings
    return replace(shape, warnings=notes, study=replace(shape.study, subjects=members))


def _write_subject_shapes(
    shape: stored.Shape,
    summaries: Sequence[stored.SubjectSummary],
    local: LocalStudy | None,
    folder: Path,
) -> list[Path]:
    """Write, for each subject, the shapes and any `local` responses from the other subjects."""
    assert shape.study
    file = ResponseFile(responses_beside(folder / SHAPE_FILE)) if local else None
    paths = []
    for subject, member in enumerate(shape.study.subjects):
        shapes = _shapes_for_subject(shape, member)
        if local and file and member.held_out is not None:
            durations = durations_of(summaries[subject].amplitudes)
            checksum = local.learned.local.checksum
            response_set = one_response_set(
                str(file.path), checksum, member.held_out, local.offsets[subject], durations
            )
            shapes = with_local(shapes, response_set, file)
        paths.append(write_record(folder / f"subject-{subject + 1}_shapes.json", shapes))
    return paths


def learn_study(
    files: Sequence[FilePath],
    labels: Sequence[str],
    groups: Sequence[str],
    options: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: StageProgress = no_progress,
) -> ShapeFiles:
    """Learn a study's responses from its subjects' summaries, and write shape.json and shape.tsv.

    `files`, `labels` and `groups` have an entry for each subject, but `groups` may be empty. In the
    result, `run_shapes` has a file for each subject, with what was learned without them.
    """
    learner = _StudyLearner(files, options)
    summaries = learner.summaries
    subject_groups = list(groups) or [""] * len(files)
    folds = fold_numbers(subject_groups).tolist()
    cells = list(zip(folds, subject_groups, strict=True))
    settings = Settings(OptionsInForce(options[LearningOptions], learner.options))
    shape = _learn_one_shape(learner, labels, groups, cells, settings)

    local = None
    if options[LearningMethodOptions].method == "local":
        obstacle = unshared_space_warning(summaries)
        if obstacle:
            shape = replace(shape, warnings=[obstacle, *shape.warnings])
        else:
            settings = Settings(settings.options | OptionsInForce(summaries[0].data))
            provenance = Provenance(settings=settings, inputs=tuple(shape.inputs))
            local = learn_local_study(
                files, summaries, cells, provenance, threads, progress, folder
            )
            shape = _with_local_study(shape, local)
    subject_files = _write_subject_shapes(shape, summaries, local, folder)

    subject_notes = dict.fromkeys(note for summary in summaries for note in summary.notes)
    notes = [*shape.warnings, *subject_notes, *copy_notes(shape.inputs)]
    shape = replace(shape, warnings=notes, settings=settings)
    return write_shape(shape, subject_files, local.learned if local else None, folder)
