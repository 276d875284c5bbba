"""Reduce a subject of a study to the small summary that the study's shape needs."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...errors import ExitCode, InputError
from ...io.files import FilePath
from ...io.stored.records import write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import SubjectSummary
from ...methods.adaptive.folds import shape_basis
from ...methods.adaptive.likelihood import ShapeLikelihood
from ...methods.adaptive.study import MIXTURES
from ...model.events import typical_duration
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen, flag_of
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.gather import RunInputs
from ..runs.prepare import groups_of_subjects, prepare_subjects
from ..runs.voxels import series_of
from .folds import check_learning, write_fold
from .learn import learn_parts
from .supplied import fingerprints_of

_UNITS = "units.npy"


def prepare_learning(
    inputs: RunInputs, chosen: Chosen, labels: Sequence[str], groups: Sequence[str], strict: bool
) -> tuple[dict[str, list[Run]], list[str]]:
    """Each subject's checked runs, and its group if the runs have `groups`."""
    options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
    is_refused = {"shape": options.shape, "inference": options.inference != "held-out"}
    for name in (name for name, refused in is_refused.items() if refused):
        raise InputError(
            f"{flag_of(name)} is for fitting, not for learning a study's shape.", ExitCode.USAGE
        )
    if options.shape_prior != "plausible" or chosen[LearningOptions].shape_form != "convolved":
        message = (
            "The paper's form is for one subject. A study's shape needs the default prior and form."
        )
        raise InputError(message, ExitCode.USAGE)
    subjects = prepare_subjects(inputs, chosen, labels, strict)
    for runs in subjects.values():
        check_learning(runs, chosen[LearningOptions])
    count = len(labels) or sum(map(len, subjects.values()))
    return subjects, list(groups_of_subjects(groups, labels, count).values())


def summarize_subject(
    runs: Sequence[Run], chosen: Chosen, resources: Resources, folder: Path
) -> Path:
    """Read each run once. The summary's size depends on neither voxels nor conditions."""
    learning, notes = chosen[LearningOptions], [note for run in runs for note in run.notes]
    basis = shape_basis([runs[0].experiment], learning)
    options = chosen[AdaptiveOptions].resolved(learning)
    folder.mkdir(exist_ok=True)
    with (
        TemporaryDirectory(dir=folder) as scratch,
        denoised(runs, chosen, resources, folder) as pairs,
    ):
        folds = []
        for index, (run, kept) in enumerate(pairs):
            (own := Path(scratch, str(index))).mkdir()
            with series_of(run, chosen[DataOptions], resources, own, kept) as series:
                folds.append(write_fold(run, series, chosen, own)[0])
                notes += series.notes
            del series
        learned = learn_parts(runs, folds, basis, options, hold_out=False)
        parts = {label: found for label, (found,) in learned}
    likelihood = ShapeLikelihood.stack(
        [each.likelihood.compact(each.shape.coefficients, MIXTURES) for each in parts.values()]
    )
    np.save(folder / _UNITS, np.stack([likelihood.gram, likelihood.scatter], axis=1))
    conditions = [c for run in runs for c in run.experiment.conditions]
    names = dict.fromkeys(c.name for c in conditions)
    summary = SubjectSummary(
        labels=list(parts),
        weights=likelihood.weight.tolist(),
        log_factors=[found.log_factor for found in parts.values()],
        voxels=[found.responding for found in parts.values()],
        instant=parts[0].instant,
        durations={n: typical_duration(c for c in conditions if c.name == n) for n in names},
        fingerprints=fingerprints_of(runs),
        inputs=[run.inputs for run in runs],
        notes=notes,
    )
    return write_record(folder / "subject.json", summary)


def read_likelihood(path: FilePath, summary: SubjectSummary, label: int) -> ShapeLikelihood:
    index = summary.labels.index(label)
    gram, scatter = np.array(np.load(Path(path).with_name(_UNITS), mmap_mode="r")[index])
    return ShapeLikelihood(gram[None], scatter[None], np.array([summary.weights[index]]))
