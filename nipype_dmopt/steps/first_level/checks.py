"""Check a first-level analysis, before any long work starts."""

from ...errors import ExitCode, InputError
from ...io.stored.runs import Run
from ...io.stored.shapes import read_responses
from ...methods.effective.thresholds import significant_t
from ...options.adaptive import LearningOptions
from ...options.base import LEARNING, OptionsInForce, flag_of
from ...options.effective import ThresholdOptions
from ...options.first_level import DenoiseOptions, FamilyOptions, MethodOptions
from ..adaptive.reduction import check_learning
from ..adaptive.supplied import check_supplied
from ..runs.denoise import check_denoising
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs


def prepare_first_level(inputs: RunInputs, options: OptionsInForce) -> list[Run]:
    """`prepare_runs`, and every check of the chosen method that needs no voxels."""
    runs, family = prepare_runs(inputs, options), options[FamilyOptions]
    if not runs[0].bold:
        raise InputError("Give at least one BOLD run.", ExitCode.USAGE)
    if options[MethodOptions].method in LEARNING:
        check_learning(runs, options[LearningOptions])
        check_supplied(runs, options, options[MethodOptions].method)
    if inputs.design_files and (idle := family.changed()):
        message = f"{flag_of(idle[0])} needs events: a ready design is fitted as it is."
        raise InputError(message, ExitCode.USAGE)
    if family.hrf_table:
        read_responses(family.hrf_table)
    check_denoising(runs, options[DenoiseOptions])
    significant_t(options[ThresholdOptions], 100)
    return runs
