"""`dmopt bids ... --learn-from study`: learn each task's responses before fitting its subjects."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError
from ...io.bids.participants import participant_values
from ...io.publish import require_finished
from ...io.tables.slips import level_notes
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import LEARNING, OptionsInForce
from ...options.checks import SHAPE_OPTIONS, first_level_options, needing_one_shape
from ...options.first_level import DataOptions, MethodOptions
from ...steps.adaptive.supplied import method_for
from ...steps.group.design_checks import OWN_SPACES
from ...steps.runs.from_bids import Analysis, Query, study_inputs, with_meshes
from ...workflows.maker import Naming
from ..console import Warner, say
from ..learn import learn

_LEARNING_OPTIONS = (LearningOptions, AdaptiveOptions)
_ENOUGH_SUBJECTS = 8  # the smallest real study that gained; one of four lost


def say_when_to_learn(analyses: Sequence[Analysis], options: dict[str, Any]) -> None:
    """Recommend learning from the study to a large enough study that chose no method."""
    subjects = defaultdict(set)
    for analysis in analyses:
        subjects[analysis.study].add(analysis.subject)
    most = max(map(len, subjects.values()))
    if most >= _ENOUGH_SUBJECTS and not options.keys() & {"method", "infusion"}:
        say(
            f"With {most} subjects, we recommend --learn-from study. It gives each location and "
            "subject their own response. Choose before you look at group results."
        )


def with_learning(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the method that `--learn-from` implies."""
    if (arguments.learn_only or arguments.shape_groups) and arguments.learn_from != "study":
        raise InputError("--learn-only and --shape-groups need --learn-from study.", ExitCode.USAGE)
    if not arguments.learn_from:
        return options
    if options.get("method", "adaptive") not in LEARNING or "shape" in options:
        message = "--learn-from needs --method local, adaptive or hybrid, and no --shape."
        raise InputError(message, ExitCode.USAGE)
    asks_for_one_shape = needing_one_shape(OptionsInForce.of(options, _LEARNING_OPTIONS))
    is_local = arguments.learn_from == "study" and not asks_for_one_shape
    return {"method": "local" if is_local else "adaptive"} | options


def under_shape(options: dict[str, Any], shape: Path, method: str) -> dict[str, Any]:
    """The options of a fit, once those of learning have served. The shape suits `method`."""
    spent = {name for group in _LEARNING_OPTIONS for name, _, _ in group.declared()} - {"parcels"}
    remaining = {name: value for name, value in options.items() if name not in spent}
    if remaining["method"] == "local":
        remaining["method"] = method
    return remaining | {"shape": shape}


def _method_of_learning(analysis: Analysis, chosen: OptionsInForce, warn: Warner) -> str:
    """Grids that happen to agree do not make the subjects' own spaces one."""
    if chosen[MethodOptions].method != "local":
        return "adaptive"
    run = analysis.runs[0].bold
    space = run.written.get("space")
    if space in OWN_SPACES and not chosen[DataOptions].atlas and run.path.suffix != ".tsv":
        warn([
            f"The subjects share no space, since each is in their own ({space}). So they get one "
            "shape for all locations. For a response in each, choose a standard one with --space."
        ])  # fmt: skip
        return "adaptive"
    return "local"


def learn_shapes(
    arguments: argparse.Namespace,
    analyses: Sequence[Analysis],
    given: dict[str, Any],
    query: Query,
    warn: Warner,
) -> dict[str, Path | InputError]:
    """For each task and space, its shape.json or why there is none."""
    studies, found = defaultdict(list), dict[str, Path | InputError]()
    for analysis in analyses:
        studies[analysis.study].append(analysis)
    for prefix, own in studies.items():
        earlier = arguments.out / f"group/{prefix}shape/shape.json"
        if arguments.participant_label and not arguments.learn_only and earlier.exists():
            require_finished(arguments.out, [earlier])
            say(f"Using the study's shape in {earlier}")
            found[prefix] = earlier
            if given["method"] == "local" and method_for(earlier) != "local":
                warn([f"{earlier} has one shape for all locations, so the subjects get that."])
            continue
        try:
            if len(own) < 2:
                raise InputError(
                    "--learn-from study needs two subjects. Before a job array, run it once "
                    "for all of them with --learn-only.",
                    ExitCode.USAGE,
                )
            chosen = first_level_options(with_meshes(given, own[0], query))
            inputs, subjects = study_inputs(own, chosen)
            options = chosen.only(*SHAPE_OPTIONS).values()
            options["method"] = _method_of_learning(own[0], chosen, warn)
            labels = {"subjects": subjects}
            if arguments.shape_groups:
                labels["groups"] = participant_values(
                    arguments.bids_dir, arguments.shape_groups, subjects
                )
                warn(level_notes(arguments.shape_groups, labels["groups"]))
            say(f"Learning the response of {prefix[:-1]} from {len(own)} subjects.")
            naming = Naming(f"group_{prefix}shape", f"group/{prefix}shape/", title=prefix[:-1])
            found[prefix] = learn(arguments, inputs, options, labels, warn, naming)
            say(f"It is in {found[prefix]}")
        except InputError as error:
            found[prefix] = error
    return found
