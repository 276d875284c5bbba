"""Contrasts, responses and noise for schedules, and the dense products of their regressors."""

import numpy as np
from scipy import fft

from nipype_dmopt.glm.arma import ar1_spectrum
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.model.events import convolve_all
from nipype_dmopt.model.families import delayed
from nipype_dmopt.model.hrf import canonical

ROWS = np.array([[1.3, -0.6, 0], [0, 0.4, 0.9]])
FAMILY = delayed(canonical(), (-3.1, 0.4, 4.7))  # so unlike that all three curves are kept
HIGH_PASS = 70.0


def weighting_of(tr, volumes):
    return Weighting.planned(ar1_spectrum(0.41, volumes), np.ones(volumes, bool), tr)


def gram_and_noise(conditions, tr, volumes, high_pass=HIGH_PASS):
    """G and N of docs/methods.md, as means over the whole family."""
    regressors = convolve_all(conditions, FAMILY, (np.arange(volumes) + 0.5) * tr)
    cosines = fft.dct(regressors, axis=0, norm="ortho")
    weighting = weighting_of(tr, volumes)
    is_above_drift = np.arange(volumes) > 2 * volumes * tr / high_pass
    weights = weighting.frequencies * is_above_drift
    both_weights = np.array([weights, weights**2 * weighting.spectrum])
    return np.einsum("wf,fam,fbm->wab", both_weights, cosines, cosines) / FAMILY.count
