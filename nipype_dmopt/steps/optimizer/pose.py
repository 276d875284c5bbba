"""Pose the problem of `dmopt optimize`, from a file of arrays or from the options.

The *candidates* are the models that might be true. One design is sought that serves them all, and
the *constraints* fix some of its columns and contrasts (Pendse et al. 2010).
"""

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
    """Candidates, the arrays that constrain the design, and the times of an HRF basis.

    `arrays` may have "fixed", or the "A", "B", "C" and "d" of `constraints_of`. `times` are in
    seconds, and are there only where the candidates are HRFs.
    """

    candidates: Candidates
    arrays: dict[str, Array]
    times: Array | None = None


def _shifted_problem(options: CandidateOptions) -> PosedProblem:
    """Pose the problem whose candidates are a ramp, or a design's column, shifted in time."""
    if not options.shifts:
        raise InputError("--base-design and --ramp need --shifts MIN MAX.", ExitCode.USAGE)
    shifts = np.arange(options.shifts[0], options.shifts[1] + 1)
    if options.ramp:
        base = ready.ramp_design(*options.ramp)
        designs = ready.shift_designs(base, shifts, demean=True)
        candidates = ready.signed_candidates(designs, base, options.candidate_snr)
        return PosedProblem(candidates, {"fixed": base})

    columns = read_design_columns(options.base_design or "")
    name = options.shift_column or next(iter(columns))
    if name not in columns:
        raise InputError(
            f"{options.base_design} has no column {name!r}. It has {listing(columns)}."
        )
    shifted_column = columns.pop(name)
    base = np.column_stack([shifted_column, *columns.values()])
    designs = ready.shift_designs(base, shifts)
    # The shifted column, which is now the first, has all of the signal and is what is measured.
    contrast = np.eye(base.shape[1])[0]
    candidates = Candidates.of(designs, options.candidate_snr * contrast, contrast)
    return PosedProblem(candidates, {"fixed": base})


def _problem_from_file(path: FilePath) -> PosedProblem:
    """Read candidates from a file. Its other arrays constrain the design."""
    arrays = read_candidates(path)
    candidate_arrays = {}
    for name in ("designs", "snr", "contrast", "weights", "phi"):
        if name in arrays:
            candidate_arrays[name] = arrays.pop(name)
    try:
        candidates = Candidates.of(**candidate_arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return PosedProblem(candidates, arrays)


def _family_problem(options: CandidateOptions) -> PosedProblem:
    """Pose the problem whose candidates are a family of HRFs, so that the design is a basis."""
    if options.family_table:
        family = read_responses(options.family_table)
    else:
        family = named_family(options.family or "", FamilyOptions().hrf_spread)
    times = time_grid(family.start, family.stop)
    candidates = ready.response_candidates(family.curve(times), options.candidate_snr)
    return PosedProblem(candidates, {}, times)


def pose(path: FilePath | None, options: CandidateOptions) -> PosedProblem:
    """Pose the problem from the one source of candidates that the user gave."""
    sources = (path, options.family, options.family_table, options.base_design, options.ramp)
    if sum(map(bool, sources)) != 1:
        raise InputError(
            "Give one of --candidates, --family, --family-table, --base-design and --ramp.",
            ExitCode.USAGE,
        )
    if path:
        return _problem_from_file(path)
    if options.base_design or options.ramp:
        return _shifted_problem(options)
    return _family_problem(options)


def _check_constraint_sources(arrays: dict[str, Array], options: SolverOptions) -> None:
    """Refuse half of a constraint, and two ways of constraining the same thing."""
    has_half_of_a_pair = ("A" in arrays) != ("B" in arrays) or ("C" in arrays) != ("d" in arrays)
    fixes_columns_twice = "A" in arrays and "fixed" in arrays
    if has_half_of_a_pair or fixes_columns_twice:
        raise InputError("Give 'A' with 'B' and 'C' with 'd', and not 'fixed' as well as 'A'.")
    contrast_sources = ("C" in arrays, options.free_contrast, options.design_contrast)
    if sum(map(bool, contrast_sources)) > 1:
        raise InputError(
            "Give only one of 'C', --free-contrast and --design-contrast.", ExitCode.USAGE
        )


def _column_constraint(arrays: dict[str, Array], n_volumes: int) -> tuple[Array, Array]:
    """Return A (columns × k) and B (volumes × k) of the constraint ZA = B on the design Z.

    Without an A, the k fixed columns are the design's first ones.
    """
    name = "B" if "B" in arrays else "fixed"
    fixed = arrays.get(name, np.empty((n_volumes, 0)))
    fixed = real_array(fixed, name, (n_volumes, None), (n_volumes,))
    if fixed.ndim == 1:
        fixed = fixed[:, None]
    n_fixed = fixed.shape[1]
    mixing = arrays.get("A", np.eye(n_fixed))
    mixing = real_array(mixing, "A", (None, n_fixed))
    return mixing, fixed


def _contrast_constraint(arrays: dict[str, Array], n_contrasts: int) -> tuple[Array, Array]:
    """Return C (rules × columns) and d (rules × contrasts) of the constraint Cc = d.

    For a lone contrast, d may be a vector.
    """
    rules = arrays.get("C", np.empty((0, 0)))
    rules = real_array(rules, "C", (None, None))
    allowed_shapes: list[tuple[int, ...]] = [(len(rules), n_contrasts)]
    if n_contrasts == 1:
        allowed_shapes.append((len(rules),))
    values = arrays.get("d", np.empty((0, n_contrasts)))
    values = real_array(values, "d", *allowed_shapes)
    return rules, values


def _pinned_contrasts(options: SolverOptions, n_contrasts: int) -> Array:
    """Return --design-contrast as columns × contrasts. By default each picks out one column."""
    if len(options.design_contrast) % n_contrasts:
        raise InputError(
            f"--design-contrast needs {n_contrasts} rows of equal length, one after another."
        )
    if not options.design_contrast:
        return np.eye(n_contrasts)
    return np.reshape(options.design_contrast, (n_contrasts, -1)).T


def constraints_of(
    problem: PosedProblem, options: SolverOptions
) -> tuple[Callable[[int], Constraints], int]:
    """Return a function that gives the constraints for any number of columns, and the least number.

    They are ZA = B on the design Z, and Cc = d on its contrasts c (Pendse et al. 2010, eq. 19 and
    20). A and C may be written for fewer columns than the design has; they are padded with zeros.
    """
    arrays = problem.arrays
    n_volumes = len(problem.candidates.signals)
    n_contrasts = problem.candidates.targets.shape[1]
    _check_constraint_sources(arrays, options)
    mixing, fixed = _column_constraint(arrays, n_volumes)
    rules, values = _contrast_constraint(arrays, n_contrasts)
    pinned = _pinned_contrasts(options, n_contrasts)
    is_pinned = "C" not in arrays and not options.free_contrast

    def constrain(n_columns: int) -> Constraints:
        # A product with a rectangular identity pads with zeros.
        padded_mixing = np.eye(n_columns, len(mixing)) @ mixing
        if is_pinned:
            padded_contrasts = np.eye(n_columns, len(pinned)) @ pinned
            return Constraints(padded_mixing, fixed, np.eye(n_columns), padded_contrasts)
        padded_rules = rules @ np.eye(rules.shape[1], n_columns)
        return Constraints(padded_mixing, fixed, padded_rules, values.reshape(-1, n_contrasts))

    fewest_columns = max(len(mixing), rules.shape[1], len(pinned), n_contrasts)
    return constrain, fewest_columns
