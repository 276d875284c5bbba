"""Convolve any events with an optimised HRF basis."""

from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array
from ...io.files import FilePath, sidecar_of
from ...io.stored.designs import BasisSidecar
from ...io.stored.records import read_record
from ...io.stored.shapes import read_responses
from ...model.events import convolve
from ...model.hrf import Response, canonical
from ...options.base import OptionsInForce
from ...options.first_level import TimingOptions
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs

if TYPE_CHECKING:
    import pandas as pd


def _read_basis(basis_file: FilePath) -> Response:
    """Read a basis, and mix its curves so that the first one's coefficient is the amplitude.

    The sidecar has the contrast c that measures amplitude. Let T (curves × curves) have the row c,
    and then the identity's rows except that of c's largest weight, so that T can be inverted.
    Where the curves B have the coefficients β, the curves B·T⁻¹ have Tβ, which starts with cᵀβ.
    Without a sidecar, the curves stay as they are.
    """
    basis = read_responses(basis_file, must_rise=False)
    sidecar = sidecar_of(basis_file)
    if not sidecar.exists():
        return basis
    contrast = read_record(sidecar, BasisSidecar).contrast
    largest_weight = np.abs(contrast).argmax()
    other_rows = np.delete(np.eye(basis.count), largest_weight, axis=0)
    transform = np.vstack([contrast, other_rows])
    return basis.combine(np.linalg.inv(transform))


def convolve_basis(
    basis_file: FilePath,
    events_file: FilePath,
    tr: float,
    volumes: int,
    slice_time_ref: float = 0.5,
) -> "pd.DataFrame":
    """Make regressors from an optimised HRF basis (Example 6 of Pendse et al. 2010).

    Each column is one curve of the basis, convolved with one condition's events.

    Parameters
    ----------
    basis_file
        A `basis.tsv` from `dmopt optimize`. Its sidecar gives the contrast that measures amplitude.
    events_file
        An events table, with onsets and durations in seconds.
    tr
        The seconds between volumes.
    volumes
        The run's length.
    slice_time_ref
        When each volume is sampled, as a share of the TR.

    Returns
    -------
    pandas.DataFrame
        Volumes × (conditions × curves), without drift. The column named after a condition measures
        its amplitude, for an HRF of the canonical height. `CONDITION_basis_2` and so on absorb the
        differences in shape.
    """
    import pandas as pd

    basis = _read_basis(basis_file)
    inputs = RunInputs.of({"events_files": events_file, "n_volumes": volumes})
    timing = TimingOptions(tr=tr, slice_time_ref=slice_time_ref)
    runs = prepare_runs(inputs, OptionsInForce(timing), strict=False)
    experiment = runs[0].experiment

    columns: dict[str, Array] = {}
    for condition in experiment.conditions:
        regressors = convolve(condition, basis, experiment.frame_times)
        regressors *= canonical().peak(0.0)  # the basis was made for HRFs that peak at 1
        names = [condition.name]
        for number in range(2, basis.count + 1):
            names.append(f"{condition.name}_basis_{number}")
        columns.update(zip(names, regressors.T, strict=True))
    return pd.DataFrame(columns)
