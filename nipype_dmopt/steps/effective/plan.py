"""The effect that designs need, before any scan.

This is `dmopt plan`; see "EffectiveRegressor" in docs/methods.md. "The paper" is Smith et al.
(2007), whose unit is the height of the *effective regressor*, the one regressor whose coefficient
is a contrast. A *ready design* is a matrix that the user gives. A *pilot* is a real run whose noise
is assumed. A *sweep* judges one design at several values of a setting.
"""

from dataclasses import dataclass, field, replace
from itertools import permutations
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.files import read_text
from ...io.spm.session_info import read_contrast
from ...io.stored.provenance import RunFiles, Settings
from ...io.stored.runs import Run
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
_ALIKE_RATIO = 1.25  # effects within this ratio have about one power
_MOST_NAMED = 6  # contrasts in one warning, to keep it short
_ANY_TR = 1.0  # seconds; for a ready design, whose figures do not depend on it


@dataclass
class PlanTables:
    """A plan's table, with one row for each design and contrast, and the effective regressors.

    The keys of the `rows` are listed under "plan" in docs/commands.md. `regressors` has a value for
    each volume, by the contrast's name. `sweep` has the rows of sweep.tsv, and `subjects` the
    subjects needed at several lengths of scan. `pilot_spectrum` says that the noise had a pilot's
    spectrum, and not that of AR(1).
    """

    settings: Settings
    rows: list[dict[str, Any]] = field(default_factory=list)
    regressors: dict[str, Array] = field(default_factory=dict)
    sweep: list[dict[str, Any]] = field(default_factory=list)
    subjects: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[RunFiles] = field(default_factory=list)
    pilot_spectrum: bool = False


def _designs_to_judge(inputs: RunInputs) -> dict[str, RunInputs]:
    """Return the inputs of each design, by name. Three-column files make one design together."""
    files: list[Any] = list(inputs.events_files or inputs.design_files)
    if len(files) == 1:
        return {Path(str(files[0])).name: inputs}
    if not files or not all(isinstance(path, str) for path in files):
        return {"design": inputs}
    _, first_path = split_named(files[0])
    is_text = inputs.events_files and not first_path.endswith((".mat", ".par"))
    if is_text and "onset" not in read_text(first_path, may_be_empty=True).lower():
        return {"design": inputs}

    names = [Path(path).name for path in files]
    if len(set(names)) < len(names):  # only the whole paths tell them apart
        names = files
    designs = {}
    for name, path in zip(names, files, strict=True):
        if inputs.events_files:
            designs[name] = replace(inputs, events_files=[path])
        else:
            designs[name] = replace(inputs, design_files=[path])
    return designs


def _with_pilot(options: OptionsInForce) -> tuple[OptionsInForce, Spectrum | None]:
    """Put the pilot's noise in place of whatever the user did not give.

    Also returns its spectrum, unless the user's correlation or FEAT's convention asks for AR(1).
    """
    plan_options = options[PlanOptions]
    if not plan_options.pilot:
        if plan_options.pilot_mask or plan_options.pilot_events or options[NoiseOptions].changed():
            raise InputError(
                "--pilot-mask, --pilot-events, --volume-weights and --noise-model need --pilot.",
                ExitCode.USAGE,
            )
        return options, None

    planned_tr = options[TimingOptions].tr
    spectrum, autocorrelation = pilot_noise(plan_options, planned_tr, options[NoiseOptions])
    set_by_user = options[ThresholdOptions].changed()
    from_pilot = {}
    if "noise" not in set_by_user:
        from_pilot["noise"] = spectrum.power[1:].mean() ** 0.5  # frequency 0 is the run's mean
    if "autocorrelation" not in set_by_user:
        from_pilot["autocorrelation"] = autocorrelation
    options = options.changing(ThresholdOptions, **from_pilot)
    if "autocorrelation" in set_by_user or plan_options.convention == "feat":
        return options, None
    return options, spectrum


def _default_blocks(inputs: RunInputs, options: OptionsInForce) -> RunInputs:
    """Make up blocks of A, or of A and B, for a sweep that was given no events."""
    terms: set[str] = set()
    for entry in inputs.contrasts:
        terms.update(read_contrast(entry, ("A", "B")).terms)
    conditions = ["A"]
    if options[SweepOptions].sweep == "rest" or "B" in terms:
        conditions.append("B")
    run_seconds = (options[TimingOptions].tr or 0) * (inputs.n_volumes or 0)
    return as_blocks(inputs, conditions, _BLOCK_SECONDS, _BLOCK_SECONDS, run_seconds)


def _with_defaults(
    inputs: RunInputs, options: OptionsInForce, *, is_tr_known: bool
) -> tuple[RunInputs, OptionsInForce]:
    """Supply a TR to a ready design that needs none, and blocks to a sweep that has no events."""
    swept_setting = options[SweepOptions].sweep
    needs_tr = options[TimingOptions].high_pass or swept_setting
    if inputs.design_files and not is_tr_known and not needs_tr:
        options = options.changing(TimingOptions, tr=_ANY_TR)
    is_described = inputs.ways_described or options[BasisOptions].infusion
    if swept_setting in ("block-period", "rest") and not is_described:
        inputs = _default_blocks(inputs, options)
        options = options.changing(TimingOptions, time_units="secs")
    return inputs, options


def _check_options(options: OptionsInForce) -> None:
    """Refuse an option that lacks another which it needs, and two that exclude each other."""
    sweep_options = options[SweepOptions]
    if bool(sweep_options.sweep) != bool(sweep_options.sweep_values):
        raise InputError("--sweep needs a setting and its values.", ExitCode.USAGE)
    plan = options[PlanOptions]
    has_trial_effect = bool(plan.trial_effect or plan.earlier)
    if plan.between_sd is not None and not has_trial_effect:
        raise InputError("--between-sd needs --trial-effect, in whose unit it is.", ExitCode.USAGE)
    if "subjects" in plan.changed() and plan.between_sd is None and not plan.earlier:
        raise InputError("--subjects needs --between-sd.", ExitCode.USAGE)
    if plan.earlier_mask and not plan.earlier:
        raise InputError("--earlier-mask needs --earlier.", ExitCode.USAGE)
    if plan.effect and has_trial_effect:
        raise InputError("Give --effect or an effect for one trial, not both.", ExitCode.USAGE)
    if plan.pilot and plan.earlier:
        raise InputError("Give --pilot or --earlier, not both.", ExitCode.USAGE)


def _add_ranks(rows: list[dict[str, Any]]) -> None:
    """Give each row its design's place for its contrast, by the required effect of a trial."""
    for row in rows:
        row["rank"] = 1
        for rival in rows:
            is_same_contrast = rival["name"] == row["name"]
            if is_same_contrast and rival["required_trial_effect"] < row["required_trial_effect"]:
                row["rank"] += 1


def _is_misranked(rows: list[dict[str, Any]]) -> bool:
    """Say whether the paper's unit puts two designs in another order than one trial's peak does."""
    return any(
        first["name"] == second["name"]
        and first["required_effect"] < second["required_effect"]
        and first["rank"] > second["rank"]
        for first, second in permutations(rows, 2)
    )


def _misleading_effect_warnings(rows: list[dict[str, Any]], effect: float) -> list[str]:
    """Warn where --effect stands for a trial's effect of another size, or ranks designs wrongly."""
    rows = [row for row in rows if row["kind"] == "t" and row["estimable"]]
    trial_effects = [effect * row["trial_peak"] / row["height"] for row in rows]
    ratios = [trial_effect / effect for trial_effect in trial_effects]
    is_misranked = _is_misranked(rows)
    if not is_misranked and all(1 / _ALIKE_RATIO < ratio < _ALIKE_RATIO for ratio in ratios):
        return []

    has_several_designs = len({row["design"] for row in rows}) > 1
    meanings = []
    for row, trial_effect in zip(rows, trial_effects, strict=True):
        meaning = f"{trial_effect:.2g} % for {row['name']!r}"
        if has_several_designs:
            meaning += f" in {row['design']}"
        meanings.append(meaning)
    note = (
        f"--effect {effect:g} is the height of an effective regressor, which depends on the "
        f"design. It means a trial that peaks at {', '.join(meanings[:_MOST_NAMED])}. "
    )
    if is_misranked:
        note += "So these powers rank the designs wrongly. "
    return [note + "Use --trial-effect."]


def _add_design(
    plan: PlanTables,
    name: str,
    run: Run,
    options: OptionsInForce,
    pilot: Spectrum | None,
    *,
    is_tr_known: bool,
    has_rivals: bool,
) -> None:
    """Judge one design, and add its rows, its regressors and its warnings to the `plan`."""
    rows, regressors = judge(run, options, pilot, is_tr_known=is_tr_known)
    prefix = f"{name}: " if has_rivals else ""
    plan.warnings += run.notes
    # The F contrasts, which come last, have no effective regressor.
    for row, regressor in zip(rows, regressors.T, strict=False):
        plan.regressors[prefix + row["name"]] = regressor
    for row in rows:
        row["design"] = name
        plan.rows.append(row)
        if not row["estimable"]:
            plan.warnings.append(f"{prefix}Contrast {row['name']!r} cannot be estimated.")
        if row.get("group_power") is not None and is_tr_known:
            minutes = run.experiment.tr * len(run.experiment.kept) / 60
            plan.subjects += subjects_by_length(row, options[ThresholdOptions], minutes)
    plan.inputs.append(run.inputs)


def make_plan(inputs: RunInputs, options: OptionsInForce) -> PlanTables:
    """Judge and rank every design that the inputs describe, and make any sweep."""
    _check_options(options)
    is_tr_known = bool(options[TimingOptions].tr or inputs.bold_files)
    options, pilot = _with_pilot(options)
    inputs, options = _with_defaults(inputs, options, is_tr_known=is_tr_known)
    designs = _designs_to_judge(inputs)
    has_rivals = len(designs) > 1
    if options[SweepOptions].sweep and has_rivals:
        raise InputError("--sweep takes one design.", ExitCode.USAGE)

    plan = PlanTables(Settings(options), pilot_spectrum=bool(pilot))
    for name, design_inputs in designs.items():
        run, *other_runs = prepare_runs(design_inputs, options, strict=False)
        if other_runs:
            raise InputError("A plan is for one run. Use a MapNode for several.", ExitCode.USAGE)
        _add_design(plan, name, run, options, pilot, is_tr_known=is_tr_known, has_rivals=has_rivals)
        plan.sweep = sweep(design_inputs, options, run, pilot)
    plan.rows = with_every_column(plan.rows)
    _add_ranks(plan.rows)

    plan_options = options[PlanOptions]
    if plan_options.effect:
        plan.warnings += _misleading_effect_warnings(plan.rows, plan_options.effect)
    if plan_options.earlier and not (plan_options.earlier_mask or plan_options.trial_effect):
        plan.warnings.append(SELECTED)
    tr = run.experiment.tr if is_tr_known else None
    plan.settings = run.settings.adding(options.only(*PLAN_OPTIONS), tr=tr)
    return plan
