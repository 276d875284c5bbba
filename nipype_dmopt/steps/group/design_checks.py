"""Ways in which a test across subjects does not say what it seems to.

A design `matrix` is inputs × columns, and a contrast's `weights` are rows × columns.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...arrays import Array, decompose, project_out
from ...decompositions import pinv
from ...errors import InputError, listing
from ...io.bids.higher_design import INTERCEPT, StatsModelDesign

# BIDS's and fMRIPrep's names for spaces that are one subject's own.
NATIVE_SPACES = ("T1w", "T2w", "anat", "individual", "fsnative", "func", "boldref", "sbref", "orig")
_CENTRED = 0.1  # SDs from zero, within which a covariate's mean counts as centred; a round choice
ROUNDING = 1e-6  # less is zero, for columns of zeros and ones


def require_standard_space(entities: Mapping[str, str]) -> None:
    """Refuse voxels or vertices whose BIDS `entities` name a subject's own space.

    Grids that happen to agree do not make subjects comparable.
    """
    space = entities.get("space")
    if space in NATIVE_SPACES:
        raise InputError(
            f"The subjects are each in their own space ({space}), so one location is a different "
            "place in each. A group test needs a standard space: choose one with --space, such as "
            "MNI152NLin2009cAsym, or test regions with --atlas."
        )


def spans(matrix: Array, columns: Array) -> bool:
    """Say whether a design `matrix` can fit these `columns` exactly."""
    basis, _ = decompose(matrix)
    residuals = project_out(columns, basis)
    return bool(np.abs(residuals).max() < ROUNDING)


def response_to_offset(matrix: Array, weights: Array, is_raised: Array) -> float:
    """Return by how much a contrast's rows change at most, if some inputs' effects rise by 1.

    That is max |C·X⁺·d| for the design `matrix` X (inputs × columns), the `weights` C (rows ×
    columns), and d, which is 1 for an input that `is_raised`.
    """
    return float(np.abs(weights @ pinv(matrix) @ is_raised).max())


def _depends_on_centring(matrix: Array, weights: Array, column: Array) -> bool:
    """Say whether centring a column, or one group's part of a covariate, changes the contrast."""
    everyone = np.ones(len(column), bool)
    for is_inside in (everyone, column != 0):
        values = column[is_inside]
        if not len(values):
            continue
        tolerance = _CENTRED * values.std()
        is_off_centre = tolerance > 0 and abs(values.mean()) > tolerance
        if not is_off_centre:
            continue
        moves = response_to_offset(matrix, weights, is_inside) > ROUNDING
        # Centring only moves the coefficients if the design can fit the offset that it removes.
        if moves and spans(matrix, is_inside.astype(float)):
            return True
    return False


def _uncentred_columns(columns: Sequence[str], matrix: Array, weights: Array) -> list[str]:
    """Name the untested `columns` whose not being centred changes what a contrast means."""
    is_tested = np.abs(weights).sum(axis=0) > 0
    tested_columns = np.array(columns)[is_tested].tolist()
    tests_only_the_intercept = tested_columns == [INTERCEPT]
    uncentred = []
    for index, name in enumerate(columns):
        if is_tested[index]:
            continue
        column = matrix[:, index]
        # A column of two values marks a group. It counts only against a test of the plain mean.
        is_covariate = len(np.unique(column)) > 2
        is_suspect = tests_only_the_intercept or is_covariate
        if is_suspect and _depends_on_centring(matrix, weights, column):
            uncentred.append(name)
    return uncentred


def design_warnings(design: StatsModelDesign, matrix: Array, where: str) -> Iterable[str]:
    """Warn of a design that cannot fit a mean, and of covariates that are not centred.

    `matrix` has the rows of the `design` that are fitted, and `where` names its node.
    """
    if not spans(matrix, np.ones(len(matrix))):
        yield (
            f"{where} cannot fit a mean: its columns {listing(design.columns)} hold no intercept, "
            "and do not add up to one. The mean effect then passes for a slope or for noise. Add 1 "
            "to its X."
        )
    for contrast in design.contrasts:
        uncentred = _uncentred_columns(design.columns, matrix, contrast.weights)
        if uncentred:
            yield (
                f"{where}: contrast {contrast.name!r} is the effect where {listing(uncentred)} is "
                "0, not the mean effect, because that is not centred. For the mean, centre it with "
                'the instruction {"Name": "Scale", "Demean": true, "Rescale": false}.'
            )
