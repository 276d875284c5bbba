"""The effect that designs need, before any scan."""

from dataclasses import dataclass, field, replace
from itertools import permutations
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.files import read_text
from ...io.spm.session_info import read_contrast
from ...io.stored.provenance import RunFiles, Settings
from ...io.tables.events import split_named
from ...methods.effective.spectrum import Spectrum
from ...options.base import OptionsInForce
from ...options.effective import PLAN_OPTIONS, PlanOptions, SweepOptions, ThresholdOptions
from ...options.first_level import BasisOptions, NoiseOptions, TimingOptions
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs
from .earlier import SELECTED
from .judge import judge, with_every_column
from .per_trial import subjects_by_length
from .pilot import pilot_noise
from .sweep import as_blocks, sweep

_BLOCK_SECONDS = 30.0  # of the paper's Figure 4
_ALIKE = 1.25  # effects within this ratio have about one power
_MOST_NAMED = 6


@dataclass
class PlanTables:
    """One row for each design and contrast, and the effective regressors.

    `subjects` has the subjects needed at several lengths of scan.
    """

    settings: Settings
    rows: list[dict[str, Any]] = field(default_factory=list)
    regressors: dict[str, Array] = field(default_factory=dict)
    sweep: list[dict[str, Any]] = field(default_factory=list)
    subjects: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[RunFiles] = field(default_factory=list)
    pilot_spectrum: bool = False


def _candidates(inputs: RunInputs) -> dict[str, RunInputs]:
    """The inputs of each design to judge, by name. Three-column files make one design together."""
    files: list[Any] = list(inputs.events_files or inputs.design_files)
    if len(files) < 2 or not all(isinstance(path, str) for path in files):
        return {Path(str(files[0])).name if len(files) == 1 else "design": inputs}
    first = split_named(files[0])[1]
    is_text = inputs.events_files and not first.endswith((".mat", ".par"))
    if is_text and "onset" not in read_text(first, may_be_empty=True).lower():
        return {"design": inputs}
    names = [Path(path).name for path in files]
    alone = (
        replace(inputs, events_files=[path])
        if inputs.events_files
        else replace(inputs, design_files=[path])
        for path in files
    )
    return dict(zip(names if len(set(names)) == len(names) else files, alone, strict=True))


def _with_pilot(options: OptionsInForce) -> tuple[OptionsInForce, Spectrum | None]:
    """The pilot's noise, in place of whatever the user did not give."""
    plan, given = options[PlanOptions], options[ThresholdOptions].changed()
    if not plan.pilot:
        if plan.pilot_mask or plan.pilot_events or options[NoiseOptions].changed():
            message = (
                "--pilot-mask, --pilot-events, --volume-weights and --noise-model need --pilot."
            )
            raise InputError(message, ExitCode.USAGE)
        return options, None
    spectrum, rho = pilot_noise(plan, options[TimingOptions].tr, options[NoiseOptions])
    found = {"noise": spectrum.power[1:].mean() ** 0.5, "autocorrelation": rho}
    options = options.changing(
        ThresholdOptions, **{k: v for k, v in found.items() if k not in given}
    )
    return options, None if "autocorrelation" in given or plan.convention == "feat" else spectrum


def _made_up(inputs: RunInputs, options: OptionsInForce) -> RunInputs:
    """Blocks of A, or of A and B, for a sweep that was given no events."""
    terms = {name for each in inputs.contrasts for name in read_contrast(each, ("A", "B")).terms}
    has_two = options[SweepOptions].sweep == "rest" or "B" in terms
    seconds = (options[TimingOptions].tr or 0) * (inputs.n_volumes or 0)
    return as_blocks(inputs, "AB" if has_two else "A", _BLOCK_SECONDS, _BLOCK_SECONDS, seconds)


def _check(options: OptionsInForce) -> None:
    plan = options[PlanOptions]
    has_effect = bool(plan.trial_effect or plan.earlier)
    needs = {
        "--between-sd needs --trial-effect, in whose unit it is": plan.between_sd is not None
        and not has_effect,
        "--subjects needs --between-sd": "subjects" in plan.changed()
        and plan.between_sd is None
        and not plan.earlier,
        "--earlier-mask needs --earlier": plan.earlier_mask and not plan.earlier,
        "Give --effect or an effect for one trial, not both": plan.effect and has_effect,
        "Give --pilot or --earlier, not both": plan.pilot and plan.earlier,
    }
    for message in (message for message, is_unmet in needs.items() if is_unmet):
        raise InputError(f"{message}.", ExitCode.USAGE)


def _rank(rows: list[dict[str, Any]]) -> None:
    """Each design's place for its contrast, by the required effect of a trial."""
    for row in rows:
        rivals = (other["required_trial_effect"] for other in rows if other["name"] == row["name"])
        row["rank"] = 1 + sum(rival < row["required_trial_effect"] for rival in rivals)


def _misleading_effect(rows: list[dict[str, Any]], effect: float) -> list[str]:
    """Where --effect stands for a trial's effect of another size, or ranks designs wrongly."""
    rows = [row for row in rows if row["kind"] == "t" and row["estimable"]]
    of_trials = [effect * row["trial_peak"] / row["height"] for row in rows]
    is_misranked = any(
        first["name"] == second["name"]
        and first["required_effect"] < second["required_effect"]
        and first["rank"] > second["rank"]
        for first, second in permutations(rows, 2)
    )
    if not is_misranked and all(1 / _ALIKE < value / effect < _ALIKE for value in of_trials):
        return []
    has_several = len({row["design"] for row in rows}) > 1
    meanings = [
        f"{value:.2g} % for {row['name']!r}" + f" in {row['design']}" * has_several
        for row, value in zip(rows, of_trials, strict=True)
    ]
    return [
        f"--effect {effect:g} is the height of an effective regressor, which depends on the "
        f"design. It means a trial that peaks at {', '.join(meanings[:_MOST_NAMED])}. "
        + "So these powers rank the designs wrongly. " * is_misranked
        + "Use --trial-effect."
    ]


def make_plan(inputs: RunInputs, options: OptionsInForce) -> PlanTables:
    swept, timing = options[SweepOptions], options[TimingOptions]
    if bool(swept.sweep) != bool(swept.sweep_values):
        raise InputError("--sweep needs a setting and its values.", ExitCode.USAGE)
    _check(options)
    (options, spectrum), tr_known = _with_pilot(options), bool(timing.tr or inputs.bold_files)
    if inputs.design_files and not (tr_known or timing.high_pass or swept.sweep):
        options = options.changing(TimingOptions, tr=1.0)  # a ready design does not depend on it
    is_described = inputs.ways_described or options[BasisOptions].infusion
    if swept.sweep in ("block-period", "rest") and not is_described:
        inputs = _made_up(inputs, options)
        options = options.changing(TimingOptions, time_units="secs")
    candidates, plan = (
        _candidates(inputs),
        PlanTables(Settings(options), pilot_spectrum=bool(spectrum)),
    )
    if swept.sweep and len(candidates) > 1:
        raise InputError("--sweep takes one design.", ExitCode.USAGE)
    for name, own in candidates.items():
        run, *others = prepare_runs(own, options, strict=False)
        if others:
            raise InputError("A plan is for one run. Use a MapNode for several.", ExitCode.USAGE)
        rows, regressors = judge(run, options, spectrum, tr_known=tr_known)
        prefix = f"{name}: " if len(candidates) > 1 else ""
        plan.warnings += run.notes
        for row, column in zip(rows, regressors.T, strict=False):
            plan.regressors[prefix + row["name"]] = column
        for row in rows:
            plan.rows.append(row := row | {"design": name})
            if not row["estimable"]:
                plan.warnings.append(f"{prefix}Contrast {row['name']!r} cannot be estimated.")
            if row.get("group_power") is not None and tr_known:
                minutes = run.experiment.tr * len(run.experiment.kept) / 60
                plan.subjects += subjects_by_length(row, options[ThresholdOptions], minutes)
        plan.inputs.append(run.inputs)
        plan.sweep = sweep(own, options, run, spectrum)
    plan.rows, chosen = with_every_column(plan.rows), options[PlanOptions]
    _rank(plan.rows)
    plan.warnings += _misleading_effect(plan.rows, chosen.effect) if chosen.effect else []
    plan.warnings += [SELECTED] * bool(
        chosen.earlier and not (chosen.earlier_mask or chosen.trial_effect)
    )
    tr = run.experiment.tr if tr_known else None
    plan.settings = run.settings.adding(options.only(*PLAN_OPTIONS), tr=tr)
    return plan
