"""Ready-made sets of candidates, as in the examples of Pendse et al. (2010), "the paper".

A *candidate* is a model that might be true: a design of n volumes and q columns, and its
coefficients in noise SDs, here called *levels*. A *null model* is one whose contrast is zero.
"""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.infusion import ramp
from .candidates import Candidates

# The amplitudes of the response and of the drift in the paper's infusion study, at an SNR of 1.
_RESPONDING_LEVELS = [(1, 0.5), (-1, 0.5), (1, -0.5), (-1, -0.5)]
_NULL_LEVELS = [(0, 1), (0, -1), (0, 0)]


def shifted(column: Array, shift: float) -> Array:
    """A column, later by `shift` volumes; its first and last values continue."""
    volumes = np.arange(len(column))
    return np.interp(volumes - shift, volumes, column)


def shift_designs(base: Array, shifts: Array, column: int = 0, *, demean: bool = False) -> Array:
    """Copies (shifts × n × q) of a design with one column shifted."""
    if not len(shifts) or np.abs(shifts).max() >= len(base):
        raise InputError(f"The shifts must be a range MIN MAX within the {len(base)} volumes.")
    designs = np.repeat(base[None], len(shifts), axis=0).astype(float)
    designs[:, :, column] = [shifted(base[:, column], shift) for shift in shifts]
    if demean:
        return designs - designs.mean(axis=1, keepdims=True)
    return designs


def ramp_design(volumes: int, start: int, rise: int) -> Array:
    """An infusion ramp and a linear drift, both demeaned. `start` and `rise` are in volumes."""
    if start >= volumes - 1:
        raise InputError(f"The ramp starts at volume {start}, but there are only {volumes}.")
    infusion = ramp(np.arange(volumes), start, rise)
    drift = np.linspace(0, 1, volumes)
    design = np.column_stack([infusion, drift])
    return design - design.mean(axis=0)


def signed_candidates(designs: Array, base: Array, snr: float = 1.0) -> Candidates:
    """The paper's infusion study: either sign of response and drift, and three null models.

    Each of the `designs` (any × n × 2) responds in all four ways. The null models have the design
    `base` (n × 2).
    """
    responding_designs = [designs] * len(_RESPONDING_LEVELS)
    responding_levels = np.repeat(_RESPONDING_LEVELS, len(designs), axis=0)
    null_designs = [base] * len(_NULL_LEVELS)
    all_designs = np.concatenate([*responding_designs, null_designs])
    levels = np.vstack([responding_levels, _NULL_LEVELS])
    return Candidates.of(all_designs, snr * levels, contrast=[1, 0])


def response_candidates(samples: Array, snr: float = 1.0) -> Candidates:
    """The paper's example 6: each HRF (times × HRFs) at a peak of 1, and as many null models."""
    at_unit_peak = samples / samples.max(axis=0)
    designs = at_unit_peak.T[:, :, None]
    levels = np.repeat([snr, 0.0], len(designs))[:, None]
    return Candidates.of(np.concatenate([designs, designs]), levels, contrast=[1])
