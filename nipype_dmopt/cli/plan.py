"""Say what effect a design can detect, before any scan."""

import argparse
import json
from typing import Any

from ..options.base import OptionsInForce
from ..options.effective import (
    CANNOT_COMPARE,
    PLAN_OPTIONS,
    PlanOptions,
    SweepOptions,
    ThresholdOptions,
)
from ..options.first_level import BasisOptions, TimingOptions
from .arguments import add_contrast, add_files, add_options, add_out, given, positive
from .console import Warner, say, show_table

_GROUPS = (*PLAN_OPTIONS, TimingOptions, BasisOptions)
_PER_TRIAL = {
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
_BY_HEIGHT = {
    "required_effect": "required % BOLD",
    "required_in_map_units": "in map units",
    "height": "height",
    "efficiency": "D",
    "variance_inflation": "inflation",
    "estimable": "estimable",
}
_OF_AN_EFFECT = ("power", "volumes_needed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "dmopt plan (--events FILE... --tr SECONDS --volumes N | --design FILE) [options]"
    )
    common = parser.add_argument_group("the few that matter")
    add_files(
        common, "--events", "events_files", "events; several tables are candidates to compare"
    )
    common.add_argument(
        "--volumes", dest="n_volumes", type=positive, metavar="N", help="the run's length"
    )
    add_files(
        common,
        "--design",
        "design_files",
        "a design table or FEAT's design.mat, in place of events",
    )
    add_files(common, "--design-contrasts", "design_contrasts", "its design.con")
    add_contrast(common)
    common.add_argument("--json", action="store_true", help="print JSON in place of the table")
    add_out(common, required=False)
    add_options(parser, common, _GROUPS, skip=["infusion_delays"])


def _show(rows: list[dict[str, Any]], headings: dict[str, str]) -> None:
    keys = [key for key in headings if key in rows[0]]
    show_table([headings[key] for key in keys], ([row[key] for key in keys] for row in rows))


def _show_tables(rows: list[dict[str, Any]], leading: list[str], options: PlanOptions) -> None:
    """A trial's effect comes first. The power of --effect stands beside the paper's figures."""
    names = {key: key for key in leading} | {"name": "contrast"}
    per_trial, by_height = dict(_PER_TRIAL), dict(_BY_HEIGHT)
    if "design" in leading:
        contrasts = list(dict.fromkeys(row["name"] for row in rows))
        rows = sorted(rows, key=lambda row: (contrasts.index(row["name"]), row["rank"]))
    else:
        del per_trial["rank"]
    for key in _OF_AN_EFFECT if options.effect else ():
        by_height[key] = per_trial.pop(key)
    _show(rows, names | per_trial)
    if "group_power" in rows[0]:
        say(f"The group's power is for {options.subjects} subjects with one run each.")
    if of_t := [row for row in rows if row["kind"] == "t"]:
        say(f"\n{CANNOT_COMPARE}")
        _show(of_t, names | by_height)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import publish
    from ..io.stored.records import plain
    from ..steps.effective.plan import make_plan
    from ..steps.effective.write import write_plan
    from ..steps.runs.gather import RunInputs
    from .running.workspace import workspace

    plan = make_plan(
        RunInputs.of(vars(arguments)), OptionsInForce.of(given(arguments, _GROUPS), _GROUPS)
    )
    Warner()(plan.warnings)
    if arguments.out:
        with workspace() as work:
            files = write_plan(plan, work).files
            if not arguments.no_report:
                from ..report.effective import plan_page
                from ..report.page import write_page

                files.append(write_page(work, lambda: plan_page(work)))
            publish({path.name: path for path in files}, arguments.out)
    rows, sweep, options = plain(plan.rows), plain(plan.sweep), plan.settings.options
    if arguments.json:
        tables = {"contrasts": rows, "sweep": sweep, "subjects": plain(plan.subjects)}
        tables = {name: table for name, table in tables.items() if table}
        print(json.dumps(tables, indent=2))
        return 0
    noise, convention = options[ThresholdOptions], options[PlanOptions].convention
    colour = "the pilot's spectrum" if plan.pilot_spectrum else f"AR(1) {noise.autocorrelation:.2f}"
    is_earlier = options[PlanOptions].earlier and "noise" not in noise.changed()
    level = "as in the earlier study" if is_earlier else f"{noise.noise:.3g} %"
    say(f"Noise {level}, {colour}, convention {convention}.")
    setting = options[SweepOptions].sweep
    leading = [setting] if setting else ["design"] * (len(plan.inputs) > 1)
    _show_tables(sweep or rows, leading, options[PlanOptions])
    if arguments.out:
        say(f"The results are in {arguments.out}")
    return 0
