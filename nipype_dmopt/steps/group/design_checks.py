"""Ways in which a test across subjects does not say what it seems to."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...arrays import Array, decompose, project_out
from ...decompositions import pinv
from ...errors import InputError, listing
from ...io.bids.higher_design import INTERCEPT, StatsModelDesign

# BIDS's and fMRIPrep's names for spaces that are one subject's own.
OWN_SPACES = ("T1w", "T2w", "anat", "individual", "fsnative", "func", "boldref", "sbref", "orig")
_CENTRED = 0.1  # SDs from zero, within which a covariate's mean counts as centred


def require_standard_space(entities: Mapping[str, str]) -> None:
    """For voxels or vertices. Grids that happen to agree do not make subjects comparable."""
    if (space := entities.get("space")) in OWN_SPACES:
        raise InputError(
            f"The subjects are each in their own space ({space}), so one location is a different "
            "place in each. A group test needs a standard space: choose one with --space, such as "
            "MNI152NLin2009cAsym, or test regions with --atlas."
        )


def spans(matrix: Array, columns: Array) -> bool:
    """Whether a design can fit these columns exactly."""
    return bool(np.abs(project_out(columns, decompose(matrix)[0])).max() < 1e-6)


def _moves_with(matrix: Array, weights: Array, column: Array) -> bool:
    """Whether centring a column, or one group's part of a covariate, would change the contrast."""
    for inside in (np.ones(len(column), bool), column != 0):
        own = column[inside]
        is_off = len(own) and abs(own.mean()) > _CENTRED * own.std() > 0
        moves = np.abs(weights @ pinv(matrix) @ inside).max() > 1e-6
        if is_off and moves and spans(matrix, 1.0 * inside):
            return True
    return False


def design_warnings(design: StatsModelDesign, matrix: Array, where: str) -> Iterable[str]:
    """`matrix` has the rows of the `design` that are fitted."""
    if not spans(matrix, np.ones(len(matrix))):
        yield (
            f"{where} cannot fit a mean: its columns {listing(design.columns)} hold no intercept, "
            "and do not add up to one. The mean effect then passes for a slope or for noise. Add 1 "
            "to its X."
        )
    for contrast in design.contrasts:
        tested = np.abs(contrast.weights).sum(axis=0) > 0
        only_the_intercept = np.array(design.columns)[tested].tolist() == [INTERCEPT]
        uncentred = [
            name
            for name, column, is_tested in zip(design.columns, matrix.T, tested, strict=True)
            if not is_tested and (only_the_intercept or len(np.unique(column)) > 2)
            if _moves_with(matrix, contrast.weights, column)
        ]
        if uncentred:
            yield (
                f"{where}: contrast {contrast.name!r} is the effect where {listing(uncentred)} is "
                "0, not the mean effect, because that is not centred. For the mean, centre it with "
                'the instruction {"Name": "Scale", "Demean": true, "Rescale": false}.'
            )
