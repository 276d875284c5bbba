"""Say what effect a design can detect, before any scan."""

import argparse
import json
from typing import Any

from ..options.base import Chosen
from ..options.effective import PLAN_OPTIONS, PlanOptions, SweepOptions, ThresholdOptions
from ..options.first_level import BasisOptions, TimingOptions
from .arguments import add_contrast, add_files, add_options, add_out, given, positive
from .console import Warner, say, show_table

_GROUPS = (*PLAN_OPTIONS, TimingOptions, BasisOptions)
_HEADINGS = {
    "name": "contrast",
    "required_effect": "required % BOLD",
    "required_in_map_units": "in map units",
    "height": "height",
    "efficiency": "D",
    "variance_inflation": "inflation",
    "estimable": "estimable",
    "power": "power",
    "volumes_needed": "volumes needed",
}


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
    add_contrast(common, with_f=False)
    common.add_argument("--json", action="store_true", help="print JSON in place of the table")
    add_out(common, required=False)
    add_options(parser, common, _GROUPS, skip=["infusion_delays"])


def _show(rows: list[dict[str, Any]], *leading: str) -> None:
    keys = [*leading, *(key for key in _HEADINGS if key in rows[0])]
    show_table(
        [_HEADINGS.get(key, key) for key in keys], ([row[key] for key in keys] for row in rows)
    )


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import publish
    from ..io.stored.records import plain
    from ..steps.effective.plan import make_plan
    from ..steps.effective.write import write_plan
    from ..steps.runs.gather import RunInputs
    from .running.workspace import workspace

    plan = make_plan(RunInputs.of(vars(arguments)), Chosen.of(given(arguments, _GROUPS), _GROUPS))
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
        print(json.dumps({"contrasts": rows} | ({"sweep": sweep} if sweep else {}), indent=2))
        return 0
    noise, convention = options[ThresholdOptions], options[PlanOptions].convention
    colour = "the pilot's spectrum" if plan.pilot_spectrum else f"AR(1) {noise.autocorrelation:.2f}"
    say(f"Noise {noise.noise:.3g} %, {colour}, convention {convention}.")
    if setting := options[SweepOptions].sweep:
        _show(sweep, setting)
    else:
        _show(rows, *["design"] * (len(plan.inputs) > 1))
    if arguments.out:
        say(f"The results are in {arguments.out}")
    return 0
