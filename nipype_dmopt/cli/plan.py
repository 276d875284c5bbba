"""Say what effect a design can detect, before any scan."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from ..options.base import OptionsInForce
from ..options.effective import (
    CANNOT_COMPARE,
    PLAN_OPTIONS,
    PlanOptions,
    SweepOptions,
    ThresholdOptions,
)
from ..options.first_level import BasisOptions, TimingOptions
from .arguments import add_contrast, add_files, add_options, add_out, given_options, positive
from .console import Warner, say, show_table
from .help import CommandHelp, add_flag

if TYPE_CHECKING:
    from ..steps.effective.plan import PlanTables

_OPTION_GROUPS = (*PLAN_OPTIONS, TimingOptions, BasisOptions)
# The two tables' headings, by the keys of the plan's rows. The first table's unit is one trial's
# peak, and the second's is that of Smith et al. (2007): the effective regressor's height. See
# docs/methods.md, "EffectiveRegressor". "rank" is a design's place among those compared, from 1.
_PER_TRIAL_HEADINGS = {
    "rank": "rank",
    "required_trial_effect": "required % a trial",
    "required_in_quietest_tenth": "in the quietest tenth",
    "required_in_noisiest_tenth": "in the noisiest",
    "trial_effect": "effect",
    "power": "power",
    "power_over_locations": "over all locations",
    "volumes_needed": "volumes needed",
    "between_sd": "between SD",
    "group_power": "group power",
    "subjects_needed": "subjects needed",
}
_BY_HEIGHT_HEADINGS = {
    "required_effect": "required % BOLD",
    "required_in_map_units": "in map units",
    "height": "height",
    "efficiency": "D",
    "variance_inflation": "inflation",
    "estimable": "estimable",
}
_POWER_KEYS = ("power", "volumes_needed")  # they belong to the table in whose unit the effect is

HELP = CommandHelp(
    usage="dmopt plan --events FILE... --tr SECONDS --volumes N [options]",
    description=(
        "Say what effect a design can detect, before any scan: the peak of one trial's "
        "response in percent BOLD. Given an effect, it also says what power you have, and "
        "how many volumes and subjects you need."
    ),
    examples={
        "The least effect that one run can detect": (
            "dmopt plan --events events.tsv --tr 2 --volumes 250 --alpha 0.001"
        ),
        "The subjects needed for a difference of 0.2 %": (
            "dmopt plan --events events.tsv --tr 2 --volumes 250 --alpha 0.001\n"
            "--contrast 'difference=faces-houses' --trial-effect 0.2 --between-sd 0.15"
        ),
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_files(
        main_flags,
        "--events",
        "events_files",
        "events; several tables are candidates to compare",
        common=True,
    )
    add_flag(
        main_flags,
        "--volumes",
        common=True,
        dest="n_volumes",
        type=positive,
        metavar="N",
        help="the run's length",
    )
    add_files(
        main_flags,
        "--design",
        "design_files",
        "a design table or FEAT's design.mat, in place of events",
    )
    add_files(main_flags, "--design-contrasts", "design_contrasts", "its design.con")
    add_contrast(main_flags)
    main_flags.add_argument("--json", action="store_true", help="print JSON in place of the table")
    add_out(main_flags, required=False)
    add_options(parser, main_flags, _OPTION_GROUPS, skip=["infusion_delays"])


def _show_columns(rows: list[dict[str, Any]], headings: dict[str, str]) -> None:
    """Print those columns of `headings` that the rows have."""
    keys = [key for key in headings if key in rows[0]]
    header = [headings[key] for key in keys]
    table = []
    for row in rows:
        table.append([row[key] for key in keys])
    show_table(header, table)


def _ranked(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows of several designs, contrast by contrast, with the best design first."""
    contrasts = list(dict.fromkeys(row["name"] for row in rows))

    def place(row: dict[str, Any]) -> tuple[int, int]:
        return contrasts.index(row["name"]), row["rank"]

    return sorted(rows, key=place)


def _show_tables(rows: list[dict[str, Any]], varied: str | None, options: PlanOptions) -> None:
    """Print the figures for one trial's effect, and then those for the effective regressor.

    `varied` is the key that tells a contrast's rows apart: "design", or a setting that is swept.
    """
    leading = {}
    if varied:
        leading[varied] = varied
    leading["name"] = "contrast"
    per_trial = leading | _PER_TRIAL_HEADINGS
    by_height = leading | _BY_HEIGHT_HEADINGS
    if varied == "design":
        rows = _ranked(rows)
    else:
        del per_trial["rank"]
    if options.effect:
        for key in _POWER_KEYS:
            by_height[key] = per_trial.pop(key)

    _show_columns(rows, per_trial)
    if "group_power" in rows[0]:
        say(f"The group's power is for {options.subjects} subjects with one run each.")
    t_rows = [row for row in rows if row["kind"] == "t"]
    if t_rows:
        say(f"\n{CANNOT_COMPARE}")
        _show_columns(t_rows, by_height)


def _show_noise(plan: "PlanTables") -> None:
    """Say which noise the plan assumes."""
    threshold = plan.settings.options[ThresholdOptions]
    planning = plan.settings.options[PlanOptions]
    if planning.earlier and "noise" not in threshold.changed():
        level = "as in the earlier study"
    else:
        level = f"{threshold.noise:.3g} %"
    if plan.pilot_spectrum:
        correlation = "the pilot's spectrum"
    else:
        correlation = f"AR(1) {threshold.autocorrelation:.2f}"
    say(f"Noise {level}, {correlation}, convention {planning.convention}.")


def _show_plan(plan: "PlanTables") -> None:
    """Print the plan for a person to read."""
    from ..io.stored.records import plain

    options = plan.settings.options
    varied = options[SweepOptions].sweep
    if not varied and len(plan.inputs) > 1:
        varied = "design"
    _show_noise(plan)
    _show_tables(plain(plan.sweep or plan.rows), varied, options[PlanOptions])


def _print_json(plan: "PlanTables") -> None:
    """Print those of the plan's tables that have rows, for a program to read."""
    from ..io.stored.records import plain

    tables = {"contrasts": plan.rows, "sweep": plan.sweep, "subjects": plan.subjects}
    content = {name: plain(rows) for name, rows in tables.items() if rows}
    print(json.dumps(content, indent=2))


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import publish
    from ..steps.effective.plan import make_plan
    from ..steps.effective.write import write_plan
    from ..steps.runs.gather import RunInputs
    from .running.workspace import workspace

    inputs = RunInputs.of(vars(arguments))
    values = given_options(arguments, _OPTION_GROUPS)
    plan = make_plan(inputs, OptionsInForce.of(values, _OPTION_GROUPS))
    warn = Warner()
    warn(plan.warnings)
    if arguments.out:
        with workspace() as work:
            files = write_plan(plan, work).files
            if not arguments.no_report:
                from ..report.effective import plan_page
                from ..report.page import write_page

                files.append(write_page(work, lambda: plan_page(work)))
            publish({path.name: path for path in files}, arguments.out)
    if arguments.json:
        _print_json(plan)
        return 0
    _show_plan(plan)
    if arguments.out:
        say(f"The results are in {arguments.out}")
    return 0
