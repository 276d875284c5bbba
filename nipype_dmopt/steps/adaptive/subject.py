"""Check the subjects of a study, and reduce each to the summary that learning needs."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...errors import ExitCode, InputError
from ...io.stored.equations import StoredEquations
from ...io.stored.records import write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import SubjectSummary
from ...methods.adaptive.reduction import shape_basis
from ...model.library import CURVES
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce, flag_of
from ...options.checks import refuse_idle_learning
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_subjects
from .one_shape import lags_under, learn_parts
from .reduction import check_learning, reduce_runs
from .supplied import fingerprints_of, unit_duration

EQUATIONS = "equations"  # the folder beside a summary


def prepare_learning(
    inputs: RunInputs,
    chosen: OptionsInForce,
    labels: Sequence[str],
    groups: Sequence[str],
    *,
    strict: bool,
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
    refuse_idle_learning(chosen, chosen[LearningMethodOptions].method)
    subjects, people = prepare_subjects(inputs, chosen, labels, strict=strict)
    for runs in subjects.values():
        check_learning(runs, chosen[LearningOptions])
    return subjects, list(people.groups(groups).values())


def summarize_subject(
    runs: Sequence[Run], chosen: OptionsInForce, resources: Resources, folder: Path
) -> Path:
    """Read each run once. Only for a response in each location does the summary grow with them."""
    learning, is_local = chosen[LearningOptions], chosen[LearningMethodOptions].method == "local"
    basis = shape_basis([runs[0].experiment], learning)
    options = chosen[AdaptiveOptions].resolved(learning)
    folder.mkdir(exist_ok=True)
    with (
        TemporaryDirectory(dir=folder) as scratch,
        denoised(runs, chosen, resources, folder) as pairs,
    ):
        with_columns, kept = zip(*pairs, strict=True)
        reduced = reduce_runs(
            with_columns, kept, chosen, resources, Path(scratch), everywhere=is_local
        )
        learned = learn_parts(reduced, basis, unit_duration(runs), options, hold_out=False)
        shapes = {label: whole for label, (whole,) in learned}
        lags = [] if is_local else lags_under(reduced, shapes[0])
        gram = reduced.whole(np.arange(1)).gram
        if is_local:
            StoredEquations.write(folder / EQUATIONS, reduced.locations, reduced.whole)
    parts = {label: shape.pooled for label, shape in shapes.items()}
    conditions = len(reduced.amplitudes)
    summary = SubjectSummary(
        labels=list(parts),
        chi_squared=np.array([pooled.chi_squared for pooled in parts.values()], np.float32),
        log_factors=[pooled.log_factor for pooled in parts.values()],
        voxels=[pooled.responding for pooled in parts.values()],
        instant=parts[0].instant,
        lags=lags,
        gram=np.einsum("aiaj->ij", gram.reshape(conditions, CURVES, conditions, CURVES)),
        amplitudes=reduced.amplitudes,
        fingerprints=fingerprints_of(runs),
        inputs=reduced.inputs,
        data=chosen[DataOptions],
        notes=[*(note for run in runs for note in run.notes), *reduced.notes],
    )
    return write_record(folder / "subject.npz", summary)
