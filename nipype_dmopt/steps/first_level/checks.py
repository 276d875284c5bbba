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

_STAND_IN_DOF = 100  # any usual number will do to check the threshold before there is a fit


def prepare_first_level(inputs: RunInputs, options: OptionsInForce) -> list[Run]:
    """The runs of `prepare_runs`, after every check of the chosen method that needs no voxels."""
    runs = prepare_runs(inputs, options)
    family_options = options[FamilyOptions]
    if not runs[0].bold:
        raise InputError("Give at least one BOLD run.", ExitCode.USAGE)
    method = options[MethodOptions].method
    if method in LEARNING:
        check_learning(runs, options[LearningOptions])
        check_supplied(runs, options, method)
    if inputs.design_files:
        without_effect = family_options.changed()
        if without_effect:
            flag = flag_of(without_effect[0])
            message = f"{flag} needs events: a ready design is fitted as it is."
            raise InputError(message, ExitCode.USAGE)
    if family_options.hrf_table:
        read_responses(family_options.hrf_table)  # refuses a broken table
    check_denoising(runs, options[DenoiseOptions])
    significant_t(options[ThresholdOptions], _STAND_IN_DOF)
    return runs
