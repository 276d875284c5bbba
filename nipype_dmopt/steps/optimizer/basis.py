"""Convolve any events with an optimised HRF basis."""

from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array
from ...io.files import FilePath, sidecar_of
from ...io.stored.designs import BasisSidecar
from ...io.stored.records import read_record
from ...io.stored.shapes import read_responses
from ...model.events import convolve
from ...model.hrf import canonical
from ...options.base import OptionsInForce
from ...options.first_level import TimingOptions
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs

if TYPE_CHECKING:
    import pandas as pd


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

    basis, sidecar = read_responses(basis_file, must_rise=False), sidecar_of(basis_file)
    if sidecar.exists():  # turn the basis so that its contrast is its first coefficient
        contrast = read_record(sidecar, BasisSidecar).contrast
        others = np.delete(np.eye(basis.count), np.abs(contrast).argmax(), axis=0)
        basis = basis.combine(np.linalg.inv(np.vstack([contrast, others])))
    inputs = RunInputs.of({"events_files": events_file, "n_volumes": volumes})
    options = OptionsInForce(TimingOptions(tr=tr, slice_time_ref=slice_time_ref))
    experiment = prepare_runs(inputs, options, strict=False)[0].experiment
    columns: dict[str, Array] = {}
    for condition in experiment.conditions:
        regressors = convolve(condition, basis, experiment.frame_times)
        regressors *= canonical().peak(0.0)  # the basis was made for HRFs that peak at 1
        names = [
            condition.name,
            *(f"{condition.name}_basis_{i + 1}" for i in range(1, basis.count)),
        ]
        columns |= dict(zip(names, regressors.T, strict=True))
    return pd.DataFrame(columns)
