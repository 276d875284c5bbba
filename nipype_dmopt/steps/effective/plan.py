"""The effect that designs need, before any scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.files import read_text
from ...io.fsl.vest import is_vest, read_vest
from ...io.stored.runs import Run
from ...io.tables.events import split_named
from ...io.tables.table import parse_table
from ...methods.effective.regressor import Efficiency, feat_efficiency, gls_efficiency
from ...methods.effective.thresholds import critical_t, length_factor, power_of, significant_t
from ...model.contrasts import contrast_weights
from ...model.design import build_design
from ...options.effective import PlanOptions, SweepOptions, ThresholdOptions
from ...options.first_level import TimingOptions
from ..runs.gather import as_list
from ..runs.prepare import prepare_runs
from .pilot import at_another_tr, pilot_noise

_BLOCK_SECONDS = 30.0  # of the paper's Figure 4


@dataclass
class Plan:
    """One row for each design and t contrast, and the effective regressors."""

    settings: dict[str, Any]
    rows: list[dict[str, Any]] = field(default_factory=list)
    regressors: dict[str, Array] = field(default_factory=dict)
    sweep: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[dict[str, Any]] = field(default_factory=list)


def _efficiency(run: Run, convention: str, rho: float) -> tuple[list[str], Efficiency]:
    design = build_design(run.experiment, run.settings["hrf"], run.settings["fir_length"])
    contrasts = [contrast for contrast in run.contrasts if contrast.kind == "t"]
    if not contrasts:
        raise InputError("A required effect is defined for t contrasts, and there is none.")
    names = [contrast.name for contrast in contrasts]
    weights = np.vstack([w for c in contrasts if (w := contrast_weights(c, design)) is not None])
    if convention == "gls":
        return names, gls_efficiency(design.matrix, weights, rho, design.kept)
    matrix, given = design.matrix[design.kept], run.inputs.get("design")
    drift = np.array(
        [name.startswith("drift_") and name in run.experiment.nuisance for name in design.names]
    )
    own = ~drift & ~((np.ptp(matrix, axis=0) == 0) & matrix.any(axis=0))
    stored = run.inputs.get("design_contrasts") or (given and str(Path(given).with_suffix(".con")))
    heights = None
    if (
        stored
        and Path(stored).is_file()
        and is_vest(stored)
        and (vest := read_vest(stored)).names == names
    ):
        heights = vest.heights()
    return names, feat_efficiency(matrix[:, own], weights[:, own], rho, matrix[:, drift], heights)


def judge(
    run: Run, options: PlanOptions, thresholds: ThresholdOptions, tr_known: bool = True
) -> tuple[list[dict[str, Any]], Array]:
    """A row for each t contrast, and their effective regressors."""
    names, found = _efficiency(run, options.convention, thresholds.autocorrelation)
    critical, rows = critical_t(thresholds, found.dof), []
    for i, name in enumerate(names):
        estimable = bool(found.estimable[i])
        d = found.height[i] * found.error[i] if estimable else np.inf
        row = {
            "name": name,
            "required_effect": critical * d * thresholds.noise,
            "required_in_map_units": critical * found.error[i] * thresholds.noise
            if estimable
            else np.inf,
            "estimable": estimable,
            "height": found.height[i],
            "efficiency": d,
            "variance_inflation": found.inflation[i],
            "critical_t": critical,
            "dof": found.dof,
        }
        if options.effect:
            expected = options.effect / (d * thresholds.noise)
            volumes = np.ceil(
                len(found.regressors)
                * length_factor(
                    expected, replace(thresholds, power=thresholds.power or 0.8), found.dof
                )
            )
            row["power"] = power_of(expected, significant_t(thresholds, found.dof), found.dof)
            row["volumes_needed"] = int(volumes) if np.isfinite(volumes) else None
            row["seconds_needed"] = volumes * run.experiment.tr if tr_known else None
        rows.append(row)
    return rows, found.regressors


def _candidates(values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The inputs of each design to judge, by name. Three-column files make one design together."""
    events, designs = as_list(values.get("events_files")), as_list(values.get("design_files"))
    key, files = ("events_files", events) if events else ("design_files", designs)
    if len(files) < 2 or not all(isinstance(path, str) for path in files):
        return {Path(str(files[0])).name if len(files) == 1 else "design": dict(values)}
    first = split_named(files[0])[1]
    if (
        events
        and not first.endswith(".mat")
        and not parse_table(read_text(first), first, "onset").has_header
    ):
        return {"design": dict(values)}
    names = [Path(path).name for path in files]
    names = names if len(set(names)) == len(names) else files
    return {name: {**values, key: [path]} for name, path in zip(names, files, strict=True)}


def _blocks(names: Sequence[str], on: float, off: float, seconds: float) -> dict[str, Any]:
    """Conditions in turn, each for `on` seconds and followed by `off` seconds of rest."""
    if on < 0.5:
        raise InputError("A block period to sweep must be at least 1 s.", ExitCode.USAGE)
    onsets = np.arange(0, seconds, on + off)
    if seconds and len(onsets) < len(names):
        raise InputError(
            f"Blocks of {on:g} s with {off:g} s of rest leave no room for every condition in "
            f"{seconds:g} s."
        )
    cond = [
        {"name": n, "onset": onsets[i :: len(names)], "duration": on} for i, n in enumerate(names)
    ]
    return {
        "events_files": None,
        "subject_info": None,
        "time_units": "secs",
        "session_info": [{"cond": cond}],
    }


def _sweep(
    values: Mapping[str, Any], base: Run, options: PlanOptions, thresholds: ThresholdOptions
) -> list[dict[str, Any]]:
    chosen, experiment, rows = SweepOptions.of(values), base.experiment, []
    names, seconds = [c.name for c in experiment.conditions], experiment.tr * len(experiment.kept)
    if not names and chosen.sweep != "high-pass":
        raise InputError(
            f"--sweep {chosen.sweep} needs events, not a ready design.", ExitCode.USAGE
        )
    for value in chosen.sweep_values:
        change: dict[str, Any] = {"high_pass": value}
        rho = thresholds.autocorrelation
        if chosen.sweep == "block-period":
            change = _blocks(names, value / 2, value / 2, seconds)
        elif chosen.sweep == "rest":
            change = _blocks(
                names, max(c.median_duration for c in experiment.conditions), value, seconds
            )
        elif chosen.sweep == "tr":
            tr = TimingOptions(tr=value).tr or value
            change = {"tr": tr, "n_volumes": round(seconds / tr), "bold_files": None}
            rho = at_another_tr(rho, tr / experiment.tr)
        (run,) = prepare_runs({**values, **change})
        found = judge(run, options, replace(thresholds, autocorrelation=rho))[0]
        rows += [{str(chosen.sweep): value, **row} for row in found]
    return rows


def make_plan(given: Mapping[str, Any]) -> Plan:
    options, sweep = PlanOptions.of(given), SweepOptions.of(given)
    if bool(sweep.sweep) != bool(sweep.sweep_values):
        raise InputError("--sweep needs a setting and its values.", ExitCode.USAGE)
    values = {**given, "allow_inestimable": True}
    if options.pilot:
        usual, chosen = vars(ThresholdOptions()), vars(ThresholdOptions.of(values))
        measured = pilot_noise(options, values.get("tr"))
        values |= {name: value for name, value in measured.items() if chosen[name] == usual[name]}
    elif options.pilot_mask or options.pilot_events:
        raise InputError("--pilot-mask and --pilot-events need --pilot.", ExitCode.USAGE)
    tr_known = bool(values.get("tr") or values.get("bold_files"))
    if (
        values.get("design_files")
        and not tr_known
        and not values.get("high_pass")
        and not sweep.sweep
    ):
        values["tr"] = 1.0  # a ready design does not depend on it
    described = ("events_files", "design_files", "subject_info", "session_info", "infusion")
    if sweep.sweep in ("block-period", "rest") and not any(map(values.get, described)):
        seconds = values.get("tr", 0) * values.get("n_volumes", 0)
        values |= _blocks(
            "AB" if sweep.sweep == "rest" or "B" in str(values.get("contrasts")) else "A",
            _BLOCK_SECONDS,
            _BLOCK_SECONDS,
            seconds,
        )
    thresholds, candidates = ThresholdOptions.of(values), _candidates(values)
    if sweep.sweep and len(candidates) > 1:
        raise InputError("--sweep takes one design.", ExitCode.USAGE)
    plan = Plan(options.values() | thresholds.values() | sweep.values())
    for name, own in candidates.items():
        run, *others = prepare_runs(own)
        if others:
            raise InputError("A plan is for one run. Use a MapNode for several.", ExitCode.USAGE)
        rows, regressors = judge(run, options, thresholds, tr_known)
        plan.rows += [row | {"design": name} for row in rows]
        prefix = f"{name}: " if len(candidates) > 1 else ""
        plan.regressors |= {
            prefix + row["name"]: column for row, column in zip(rows, regressors.T, strict=True)
        }
        plan.warnings += run.notes
        plan.warnings += [
            f"{prefix}Contrast {r['name']!r} cannot be estimated."
            for r in rows
            if not r["estimable"]
        ]
        plan.inputs.append(run.inputs)
        plan.sweep = _sweep(own, run, options, thresholds) if sweep.sweep else []
    plan.settings = run.settings | {"tr": run.settings["tr"] if tr_known else None} | plan.settings
    return plan
