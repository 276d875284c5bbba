"""Learn a study's responses: one for each location, or one shape for all."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..options.base import NoEffectRule, names_idle
from ..options.checks import STUDY_SHAPE_OPTIONS, checked_options
from .arguments import add_execution, add_options, given, named
from .console import Warner, say, show_clocks, show_table
from .fit import add_run_arguments, add_subjects, run_inputs

if TYPE_CHECKING:
    from ..steps.runs.gather import RunInputs
    from ..workflows.maker import Naming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "dmopt learn --bold FILE... --events FILE... --out DIR [options]"
    common = parser.add_argument_group("the few that matter")
    add_run_arguments(common)
    add_subjects(common)
    common.add_argument(
        "--groups",
        nargs="+",
        metavar="LABEL",
        help="each run's group, to learn and compare the responses of each",
    )
    idle = names_idle(NoEffectRule.IN_A_STUDY, STUDY_SHAPE_OPTIONS)
    add_options(parser, common, STUDY_SHAPE_OPTIONS, skip=idle)
    add_execution(parser)


def show_shape(path: Path, warn: Warner) -> None:
    from ..io.stored.records import read_record
    from ..io.stored.shapes import Shape

    shape = read_record(path, Shape)
    warn(shape.warnings)
    curves = {"study": shape, **(shape.study.groups if shape.study else {})}
    rows = ((name, c.used, c.time_to_peak, c.width, c.evidence_z) for name, c in curves.items())
    show_table(("shape", "learned", "peak (s)", "width (s)", "evidence (z)"), rows)
    if shape.study and shape.study.group_p is not None:
        say(f"A test for equal shapes in all groups gives p = {shape.study.group_p:.2g}.")
    for maps in shape.local.maps if shape.local else ():
        if maps.group is None and maps.time_to_peak:
            early, _, late = maps.time_to_peak
            say(
                f"Each location has its own response to {maps.kind} trials. Of the "
                f"{maps.locations:,} that are clear, half peak at {early:.1f} to {late:.1f} s."
            )


def learn(
    arguments: argparse.Namespace,
    inputs: "RunInputs",
    options: dict[str, Any],
    labels: dict[str, list[str]],
    warn: Warner,
    naming: "Naming | None" = None,
) -> Path:
    """Run the workflow; returns shape.json. `labels` may have the runs' subjects and groups."""
    from ..steps.adaptive.subject import prepare_learning

    chosen = checked_options(options, STUDY_SHAPE_OPTIONS)
    subjects, _ = prepare_learning(
        inputs, chosen, labels.get("subjects", ()), labels.get("groups", ()), strict=False
    )

    if not naming:
        show_clocks(run.settings for runs in subjects.values() for run in runs)

    from ..steps.runs.voxels import data_gb
    from ..workflows import init_study_shape_wf
    from .running.engine import choose_engine, workflow_name
    from .running.execute import run_one

    size = max(map(data_gb, subjects.values()))
    engine = choose_engine(arguments, len(subjects), size)
    workflow = init_study_shape_wf(
        name=workflow_name(naming.key if naming else "shape"),
        out_dir=arguments.out,
        report=not arguments.no_report,
        first_level=False,
        _naming=naming,
        **engine.resources(size),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits(), **labels)
    engine.run_here(workflow.get_node("learn"))
    run_one(workflow, engine, arguments.out)
    show_shape(path := arguments.out / f"{naming.prefix if naming else ''}shape.json", warn)
    return path


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.adaptive.supplied import method_for

    check_writable(arguments.out, "learn")
    options = given(arguments, STUDY_SHAPE_OPTIONS)
    labels = named(arguments, ("subjects", "groups"))
    path = learn(arguments, run_inputs(arguments), options, labels, Warner())
    say(f"Fit each subject with --method {method_for(path)} --shape {path}")
    return 0
