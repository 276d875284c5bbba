"""Check a study's subjects, and reduce each to what is needed to learn the study's HRF shape.

A subject's summary has a χ² for each plausible HRF, in all locations together (the `WHOLE`) and in
any parcels. An *amplitude* is a condition, or several that were merged, whose height is free.
"""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.stored.equations import StoredEquations
from ...io.stored.records import write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import SubjectSummary
from ...methods.adaptive.reduction import shape_basis
from ...model.library import CURVES
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce
from ...options.checks import refuse_idle_learning
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_subjects
from .one_shape import lags_under, learn_parts
from .reduction import WHOLE, check_learning, reduce_runs
from .supplied import fingerprints_of, unit_duration

EQUATIONS = "equations"  # the folder beside a summary


def _check_options(options: OptionsInForce) -> None:
    """Refuse the options that do not apply to learning a study's shape."""
    learning_options = options[LearningOptions]
    adaptive_options = options[AdaptiveOptions].resolved(learning_options)
    for_fitting = "is for fitting, not for learning a study's shape."
    if adaptive_options.shape:
        raise InputError(f"--shape {for_fitting}", ExitCode.USAGE)
    if adaptive_options.inference != "held-out":
        raise InputError(f"--inference {for_fitting}", ExitCode.USAGE)
    if adaptive_options.shape_prior != "plausible" or learning_options.shape_form != "convolved":
        message = (
            "The paper's form is for one subject. A study's shape needs the default prior and form."
        )
        raise InputError(message, ExitCode.USAGE)
    refuse_idle_learning(options, options[LearningMethodOptions].method)


def prepare_learning(
    inputs: RunInputs,
    options: OptionsInForce,
    labels: Sequence[str],
    groups: Sequence[str],
    *,
    strict: bool,
) -> tuple[dict[str, list[Run]], list[str]]:
    """Return each subject's checked runs, and their group if the runs have `groups`."""
    _check_options(options)
    subjects, people = prepare_subjects(inputs, options, labels, strict=strict)
    for runs in subjects.values():
        check_learning(runs, options[LearningOptions])
    group_by_subject = people.groups(groups)
    return subjects, list(group_by_subject.values())


def _summed_over_amplitudes(gram: Array, n_amplitudes: int) -> Array:
    """Sum the diagonal blocks (curves × curves) of XᵀWX, which has one for each amplitude."""
    blocks = gram.reshape(n_amplitudes, CURVES, n_amplitudes, CURVES)
    return np.einsum("aiaj->ij", blocks)


def summarize_subject(
    runs: Sequence[Run], options: OptionsInForce, resources: Resources, folder: Path
) -> Path:
    """Write what a study's learning needs of one subject, and return the file.

    Each run is read once. The summary grows with the number of locations only for --method local.
    """
    learning_options = options[LearningOptions]
    is_local = options[LearningMethodOptions].method == "local"
    basis = shape_basis([runs[0].experiment], learning_options)
    adaptive_options = options[AdaptiveOptions].resolved(learning_options)
    folder.mkdir(exist_ok=True)
    with (
        TemporaryDirectory(dir=folder) as scratch,
        denoised(runs, options, resources, folder) as runs_and_files,
    ):
        denoised_runs, series_files = zip(*runs_and_files, strict=True)
        reduced = reduce_runs(
            denoised_runs, series_files, options, resources, Path(scratch), everywhere=is_local
        )
        parts = learn_parts(reduced, basis, unit_duration(runs), adaptive_options, hold_out=False)
        shapes = {label: all_data for label, (all_data,) in parts}
        gram = reduced.read_all(np.arange(1)).gram  # read at one location, since all have the same
        if is_local:
            lags = []  # conditions' lags are checked later, under each location's own response
            StoredEquations.write(folder / EQUATIONS, reduced.locations, reduced.read_all)
        else:
            lags = lags_under(reduced, shapes[WHOLE])

    pooled_parts = [shape.pooled for shape in shapes.values()]
    run_notes = [note for run in denoised_runs for note in run.notes]
    summary = SubjectSummary(
        labels=list(shapes),
        chi_squared=np.array([pooled.chi_squared for pooled in pooled_parts], np.float32),
        log_factors=[pooled.log_factor for pooled in pooled_parts],
        voxels=[pooled.responding for pooled in pooled_parts],
        instant=shapes[WHOLE].pooled.instant,
        lags=lags,
        gram=_summed_over_amplitudes(gram, len(reduced.amplitudes)),
        amplitudes=reduced.amplitudes,
        fingerprints=fingerprints_of(runs),
        inputs=reduced.inputs,
        data=options[DataOptions],
        notes=run_notes + reduced.notes,
    )
    return write_record(folder / "subject.npz", summary)
