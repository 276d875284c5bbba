"""`dmopt bids ... --learn-from study`: learn each task's responses before fitting its subjects.

A *study* is all subjects' analyses of one task and space, and its `prefix` is such as
`task-faces_`. What is learned is called its *shape*, and is described by a shape.json. The method
"adaptive" learns one HRF for all locations, and "local" one for each (docs/methods.md,
"AdaptiveSPM"). `values`, and `options` where they are a dict, hold the options by their names.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError
from ...io.bids.participants import participant_values
from ...io.publish import require_finished
from ...io.tables.slips import level_notes
from ...options.base import LEARNING, OptionsInForce, option_names
from ...options.checks import LEARNING_GROUPS, SHAPE_OPTIONS, first_level_options, needing_one_shape
from ...options.first_level import DataOptions, MethodOptions
from ...steps.adaptive.supplied import method_for
from ...steps.group.design_checks import NATIVE_SPACES
from ...steps.runs.from_bids import Analysis, Query, study_inputs, with_meshes
from ...workflows.maker import Naming
from ..console import Warner, say
from ..learn import learn
from .common import by_study, key_of

_ENOUGH_SUBJECTS = 8  # the smallest real study that gained; one of four lost


def say_when_to_learn(analyses: Sequence[Analysis], options: dict[str, Any]) -> None:
    """Recommend learning from the study to a large enough study that chose no method."""
    n_subjects = 0  # of the largest study
    for study in by_study(analyses).values():
        subjects = {analysis.subject for analysis in study}
        n_subjects = max(n_subjects, len(subjects))
    has_chosen = "method" in options or "infusion" in options
    if n_subjects >= _ENOUGH_SUBJECTS and not has_chosen:
        say(
            f"With {n_subjects} subjects, we recommend --learn-from study. It gives each location "
            "and subject their own response. Choose before you look at group results."
        )


def with_learning(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the method that `--learn-from` implies."""
    is_from_study = arguments.learn_from == "study"
    if (arguments.learn_only or arguments.shape_groups) and not is_from_study:
        raise InputError("--learn-only and --shape-groups need --learn-from study.", ExitCode.USAGE)
    if not arguments.learn_from:
        return options
    if options.get("method", "adaptive") not in LEARNING or "shape" in options:
        message = "--learn-from needs --method local, adaptive or hybrid, and no --shape."
        raise InputError(message, ExitCode.USAGE)
    one_shape_options = needing_one_shape(OptionsInForce.of(options, LEARNING_GROUPS))
    if is_from_study and not one_shape_options:
        return {"method": "local"} | options
    return {"method": "adaptive"} | options


def under_shape(options: dict[str, Any], shape_path: Path, shape_method: str) -> dict[str, Any]:
    """The options of a fit under a learned shape, without those that served to learn it.

    `shape_method` is the method that the shape suits. It replaces "local", since the study may
    have got just one shape.
    """
    spent_names = set(option_names(LEARNING_GROUPS)) - {"parcels"}  # the fit needs those too
    fit_options = {name: value for name, value in options.items() if name not in spent_names}
    if fit_options["method"] == "local":
        fit_options["method"] = shape_method
    fit_options["shape"] = shape_path
    return fit_options


def _method_of_learning(analysis: Analysis, options: OptionsInForce, warn: Warner) -> str:
    """The method "local", if it is asked for and the subjects share a space; else "adaptive".

    Grids that happen to agree do not make the subjects' own spaces one.
    """
    if options[MethodOptions].method != "local":
        return "adaptive"
    bold = analysis.runs[0].bold
    space = bold.written.get("space")
    is_of_regions = bool(options[DataOptions].atlas) or bold.path.suffix == ".tsv"
    if space in NATIVE_SPACES and not is_of_regions:
        note = (
            f"The subjects share no space, since each is in their own ({space}). So they get one "
            "shape for all locations. For a response in each, choose a standard one with --space."
        )
        warn([note])
        return "adaptive"
    return "local"


def _announce_earlier_shape(out: Path, shape_path: Path, method: str, warn: Warner) -> None:
    """Say that an earlier command's shape is used; refuses one that is half written."""
    require_finished(out, [shape_path])
    say(f"Using the study's shape in {shape_path}")
    if method == "local" and method_for(shape_path) != "local":
        warn([f"{shape_path} has one shape for all locations, so the subjects get that."])


def _learn_shape(
    arguments: argparse.Namespace,
    prefix: str,
    analyses: list[Analysis],
    values: dict[str, Any],
    query: Query,
    warn: Warner,
) -> Path:
    """Learn the responses of one task and space, and return the path of their shape.json."""
    if len(analyses) < 2:
        raise InputError(
            "--learn-from study needs two subjects. Before a job array, run it once "
            "for all of them with --learn-only.",
            ExitCode.USAGE,
        )
    options = first_level_options(with_meshes(values, analyses[0], query))
    inputs, subjects = study_inputs(analyses, options)
    shape_values = options.only(*SHAPE_OPTIONS).values()
    shape_values["method"] = _method_of_learning(analyses[0], options, warn)
    labels = {"subjects": subjects}
    column = arguments.shape_groups
    if column:
        labels["groups"] = participant_values(arguments.bids_dir, column, subjects)
        warn(level_notes(column, labels["groups"]))
    say(f"Learning the response of {key_of(prefix)} from {len(analyses)} subjects.")
    naming = Naming(f"group_{prefix}shape", f"group/{prefix}shape/", title=key_of(prefix))
    shape_path = learn(arguments, inputs, shape_values, labels, warn, naming)
    say(f"It is in {shape_path}")
    return shape_path


def learn_shapes(
    arguments: argparse.Namespace,
    analyses: Sequence[Analysis],
    values: dict[str, Any],
    query: Query,
    warn: Warner,
) -> dict[str, Path | InputError]:
    """For each task and space, its shape.json or why there is none.

    A command for some subjects, as in a job array, uses the shape that an earlier one learned.
    """
    may_reuse = arguments.participant_label and not arguments.learn_only
    outcomes: dict[str, Path | InputError] = {}
    for prefix, study in by_study(analyses).items():
        earlier_path = arguments.out / f"group/{prefix}shape/shape.json"
        if may_reuse and earlier_path.exists():
            _announce_earlier_shape(arguments.out, earlier_path, values["method"], warn)
            outcomes[prefix] = earlier_path
            continue
        try:
            outcomes[prefix] = _learn_shape(arguments, prefix, study, values, query, warn)
        except InputError as error:
            outcomes[prefix] = error
    return outcomes
