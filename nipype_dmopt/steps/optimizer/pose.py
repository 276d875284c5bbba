"""Candidates and constraints, from a file or a ready family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...io.files import FilePath
from ...io.ready_design import read_design_columns
from ...io.stored.candidates import read_candidates
from ...io.stored.shapes import read_responses
from ...methods.optimizer import ready
from ...methods.optimizer.candidates import Candidates, real_array
from ...methods.optimizer.constraints import Constraints
from ...model.families import named_family
from ...model.hrf import time_grid
from ...options.first_level import FamilyOptions
from ...options.optimizer import CandidateOptions, SolverOptions


@dataclass(frozen=True)
class PosedProblem:
    """Candidates, the arrays that constrain the design, and the times of an HRF basis."""

    candidates: Candidates
    arrays: dict[str, Array]
    times: Array | None = None


def _shifted(options: CandidateOptions) -> PosedProblem:
    if not options.shifts:
        raise InputError("--base-design and --ramp need --shifts MIN MAX.", ExitCode.USAGE)
    shifts = np.arange(options.shifts[0], options.shifts[1] + 1)
    if options.ramp:
        base = ready.ramp_design(*options.ramp)
        designs = ready.shift_designs(base, shifts, demean=True)
        return PosedProblem(
            ready.signed_candidates(designs, base, options.candidate_snr), {"fixed": base}
        )
    columns = read_design_columns(options.base_design or "")
    name = options.shift_column or next(iter(columns))
    if name not in columns:
        raise InputError(
            f"{options.base_design} has no column {name!r}. It has {listing(columns)}."
        )
    base = np.column_stack([columns.pop(name), *columns.values()])
    first = np.eye(base.shape[1])[0]
    candidates = Candidates.of(
        ready.shift_designs(base, shifts), options.candidate_snr * first, first
    )
    return PosedProblem(candidates, {"fixed": base})


def pose(path: FilePath | None, options: CandidateOptions) -> PosedProblem:
    given = (path, options.family, options.family_table, options.base_design, options.ramp)
    if sum(map(bool, given)) != 1:
        raise InputError(
            "Give one of --candidates, --family, --family-table, --base-design and --ramp.",
            ExitCode.USAGE,
        )
    if path:
        arrays = read_candidates(path)
        own = {
            k: arrays.pop(k)
            for k in ("designs", "snr", "contrast", "weights", "phi")
            if k in arrays
        }
        try:
            return PosedProblem(Candidates.of(**own), arrays)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if options.base_design or options.ramp:
        return _shifted(options)
    if options.family_table:
        family = read_responses(options.family_table)
    else:
        family = named_family(options.family or "", FamilyOptions().hrf_spread)
    times = time_grid(family.start, family.stop)
    return PosedProblem(
        ready.response_candidates(family.curve(times), options.candidate_snr), {}, times
    )


def constraints_of(
    posed: PosedProblem, options: SolverOptions
) -> tuple[Callable[[int], Constraints], int]:
    """Constraints for any number of columns, and the least such number.

    A and C may be written for fewer columns than the design has; they are padded with zeros.
    """
    arrays = posed.arrays
    n = len(posed.candidates.signals)
    count = posed.candidates.targets.shape[1]
    unpaired = ("A" in arrays) != ("B" in arrays) or ("C" in arrays) != ("d" in arrays)
    if unpaired or {"A", "fixed"} <= set(arrays):
        raise InputError("Give 'A' with 'B' and 'C' with 'd', and not 'fixed' as well as 'A'.")
    if sum(map(bool, ("C" in arrays, options.free_contrast, options.design_contrast))) > 1:
        raise InputError(
            "Give only one of 'C', --free-contrast and --design-contrast.", ExitCode.USAGE
        )
    name = "B" if "B" in arrays else "fixed"
    fixed = real_array(arrays.get(name, np.empty((n, 0))), name, (n, None), (n,))
    fixed = fixed[:, None] if fixed.ndim == 1 else fixed
    mixing = real_array(arrays.get("A", np.eye(fixed.shape[1])), "A", (None, fixed.shape[1]))
    rules = real_array(arrays.get("C", np.empty((0, 0))), "C", (None, None))
    layouts = [(len(rules), count), *[(len(rules),)] * (count == 1)]
    values = real_array(arrays.get("d", np.empty((0, count))), "d", *layouts)
    if len(options.design_contrast) % count:
        raise InputError(
            f"--design-contrast needs {count} rows of equal length, one after another."
        )
    pinned = (
        np.reshape(options.design_contrast, (count, -1)).T
        if options.design_contrast
        else np.eye(count)
    )
    is_pinned = "C" not in arrays and not options.free_contrast

    def constrain(columns: int) -> Constraints:
        padded = np.eye(columns, len(mixing)) @ mixing
        if is_pinned:
            return Constraints(
                padded, fixed, np.eye(columns), np.eye(columns, len(pinned)) @ pinned
            )
        return Constraints(
            padded, fixed, rules @ np.eye(rules.shape[1], columns), values.reshape(-1, count)
        )

    return constrain, max(len(mixing), rules.shape[1], len(pinned), count)
