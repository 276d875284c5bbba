"""Learn a study's responses: one for each location, or one shape for all."""

import argparse
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..options.base import NoEffectRule, names_idle
from ..options.checks import STUDY_SHAPE_OPTIONS, checked_options
from .arguments import add_execution, add_options, given_options, given_values
from .console import Warner, say, show_clocks, show_table
from .fit import add_run_arguments, add_subjects, run_inputs
from .help import CommandHelp, add_flag

if TYPE_CHECKING:
    from ..steps.runs.gather import RunInputs
    from ..workflows.maker import Naming

HELP = CommandHelp(
    usage="dmopt learn --bold FILE... --events FILE... --out DIR [options]",
    description=(
        "Learn a study's haemodynamic responses: one for each location, or one shape for "
        "all. It writes shape.json, under which 'dmopt fit' then fits each subject. Give "
        "both commands the same smoothing and confounds."
    ),
    examples={
        "Learn a response for each location from all subjects": (
            "dmopt learn --bold sub-*_bold.nii.gz --events sub-*_events.tsv\n"
            "--method local --out shape"
        ),
        "Then fit each subject under those of the others": (
            "dmopt fit --bold sub-01_bold.nii.gz --events sub-01_events.tsv\n"
            "--method local --shape shape/shape.json --out fits/sub-01"
        ),
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_run_arguments(main_flags)
    add_subjects(main_flags)
    add_flag(
        main_flags,
        "--groups",
        common=True,
        nargs="+",
        metavar="LABEL",
        help="each run's group, to learn and compare the responses of each",
    )
    idle_names = names_idle(NoEffectRule.IN_A_STUDY, STUDY_SHAPE_OPTIONS)
    add_options(parser, main_flags, STUDY_SHAPE_OPTIONS, skip=idle_names)
    add_execution(parser)


def _show_shape(path: Path, warn: Warner) -> None:
    """Say what a shape.json holds: the study's and the groups' shapes, and the locations' peaks.

    A shape is a learned HRF, and a peak is its time to peak. Trials are of the kind brief or
    sustained, and a location is clear if its response stands out from the noise.
    """
    from ..io.stored.records import read_record
    from ..io.stored.shapes import Shape

    shape = read_record(path, Shape)
    warn(shape.warnings)
    curves: dict[str, Any] = {"study": shape}
    if shape.study:
        curves.update(shape.study.groups)
    rows = []
    for name, curve in curves.items():
        rows.append((name, curve.used, curve.time_to_peak, curve.width, curve.evidence_z))
    show_table(("shape", "learned", "peak (s)", "width (s)", "evidence (z)"), rows)
    if shape.study and shape.study.group_p is not None:
        say(f"A test for equal shapes in all groups gives p = {shape.study.group_p:.2g}.")
    if not shape.local:
        return
    for maps in shape.local.maps:
        if maps.group is None and maps.time_to_peak:
            lower_quartile, _, upper_quartile = maps.time_to_peak
            say(
                f"Each location has its own response to {maps.kind} trials. Of the "
                f"{maps.locations:,} that are clear, half peak at {lower_quartile:.1f} to "
                f"{upper_quartile:.1f} s."
            )


def learn(
    arguments: argparse.Namespace,
    inputs: "RunInputs",
    options: dict[str, Any],
    labels: dict[str, list[str]],
    warn: Warner,
    naming: "Naming | None" = None,
) -> Path:
    """Run the workflow that learns a study's responses, and return the path of its shape.json.

    `labels` may have the runs' "subjects" and "groups". Only the BIDS app gives a `naming`.
    """
    from ..steps.adaptive.subject import prepare_learning

    runs_by_subject, _ = prepare_learning(
        inputs,
        checked_options(options, STUDY_SHAPE_OPTIONS),
        labels.get("subjects", ()),
        labels.get("groups", ()),
        strict=False,
    )
    if naming:
        key = naming.key
        shape_path = arguments.out / f"{naming.prefix}shape.json"
    else:
        key = "shape"
        shape_path = arguments.out / "shape.json"
        show_clocks(chain.from_iterable(runs_by_subject.values()))  # the app has shown them

    # Only now, so that a refusal does not wait for Nipype's import.
    from ..steps.runs.voxels import data_gb
    from ..workflows import init_study_shape_wf
    from .running.engine import choose_engine, workflow_name
    from .running.execute import run_one

    run_gb = max(data_gb(runs) for runs in runs_by_subject.values())
    engine = choose_engine(arguments, len(runs_by_subject), run_gb)
    workflow = init_study_shape_wf(
        name=workflow_name(key),
        out_dir=arguments.out,
        report=not arguments.no_report,
        first_level=False,
        _naming=naming,
        **engine.resources(run_gb),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits(), **labels)
    engine.run_here(workflow.get_node("learn"))
    run_one(workflow, engine, arguments.out)
    _show_shape(shape_path, warn)
    return shape_path


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.adaptive.supplied import method_for

    check_writable(arguments.out, "learn")
    options = given_options(arguments, STUDY_SHAPE_OPTIONS)
    labels = given_values(arguments, ("subjects", "groups"))
    shape_path = learn(arguments, run_inputs(arguments), options, labels, Warner())
    say(f"Fit each subject with --method {method_for(shape_path)} --shape {shape_path}")
    return 0
