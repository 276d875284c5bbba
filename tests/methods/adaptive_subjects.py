"""Simulated subjects as normal equations, and slow versions of the steps of docs/methods.md."""

import numpy as np
from scipy.interpolate import CubicSpline

from nipype_dmopt.glm.evidence import Scorer
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.methods.adaptive.dataset import Dataset
from nipype_dmopt.model import library
from nipype_dmopt.model.events import Condition, convolve_all

CURVES = library.principal_curves()
DELAYS = np.linspace(-7, 5, 49)
WHOLE_SECONDS = np.arange(-8, 9)
FORMS = 58
CANONICAL = library.CANONICAL_FORM
VOLUMES = 211
_MEMBERS = library.members_in_units(0.0).reshape(-1, len(DELAYS), FORMS)


def curve_regressors(rng, durations):
    """A condition of each duration, under each principal curve: volumes × conditions × curves."""
    times = 1.3 * np.arange(VOLUMES)
    conditions = []
    for duration in durations:
        n_trials = round(90 / (duration + 5))
        conditions.append(Condition.of("", rng.uniform(0, 250, n_trials), duration))
    return convolve_all(conditions, CURVES, times)


def signals(regressors, delays, z, form=CANONICAL):
    """One condition's signal at each location, of this delay and length: volumes × locations."""
    steps = np.round((np.asarray(delays) - DELAYS[0]) / 0.25).astype(int)
    columns = regressors @ _MEMBERS[:, steps, form]
    return columns / np.linalg.norm(columns, axis=0) * z


def equations_of(regressors, data):
    """For white noise of variance 1. A location of zeros has no data."""
    design = regressors.reshape(len(regressors), -1)
    levels = data.any(axis=0).astype(np.float32)
    return NormalEquations(design.T @ design, design.T @ data, noise_levels=levels[None])


def dataset_of(amplitudes, regressors, data, **group):
    return Dataset(amplitudes, equations_of(regressors, data).at, **group)


def scores_of(equations, scored=None):
    """Each member's excess χ²: whole seconds × forms × locations."""
    return Scorer.of(equations, library.scored_members(), scored)(equations).astype(float)


def at_delays(scores, delays=DELAYS):
    """The cubic spline through `scores` at whole seconds, which is level beyond them."""
    cardinal = CubicSpline(WHOLE_SECONDS, np.eye(len(WHOLE_SECONDS)))
    return np.tensordot(cardinal(np.clip(delays, -8, 8)), scores, axes=1)


def zellner_likelihoods(scores, dof):
    """Step 3: exp(γ·T/2) as responses × locations, up to a factor for each location."""
    scores = scores.reshape(-1, scores.shape[-1])
    best = scores.max(axis=0)
    is_beyond_chance = best > np.sqrt(2 * dof)
    gamma = np.zeros(len(best))
    np.divide(best - np.sqrt(2 * dof), best + dof, out=gamma, where=is_beyond_chance)
    return np.exp(gamma * (scores - best) / 2)


def bayes(likelihoods, prior):
    """The posterior (responses × observations), under one prior or one for each observation."""
    joint = likelihoods * prior.reshape(len(likelihoods), -1)
    return joint / joint.sum(axis=0)


def expectation_maximisation(likelihoods, start, rounds=15):
    """Step 4: the prior is the mean posterior, in which the `start` counts as two more."""
    start = start / start.sum()
    prior = start
    for _ in range(rounds):
        prior = (bayes(likelihoods, prior).sum(axis=1) + 2 * start) / (likelihoods.shape[1] + 2)
    return prior
