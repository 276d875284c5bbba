"""Files of learned responses, made by hand as `dmopt learn` would write them."""

from pathlib import Path

import numpy as np

from nipype_dmopt.io.images.spaces import Grid
from nipype_dmopt.io.stored import shapes as stored
from nipype_dmopt.io.stored.local import ResponseSets, SpaceRecord, checksum_of
from nipype_dmopt.io.stored.provenance import Settings
from nipype_dmopt.io.stored.records import fields_of, write_record
from nipype_dmopt.methods.adaptive.alignment import DelayReference
from nipype_dmopt.model import library
from nipype_dmopt.options.base import OptionsInForce
from tests.helpers import AFFINE

from .runs_to_learn_from import GRID, VOXELS, true_hrf

TIMES = np.linspace(-3.0, 35.0, 191)
WHOLE_DELAY = 0.7
HELD_OUT_DELAYS = [-0.8, 1.4]
PARCEL_DELAY = 2.1
CURVE_DELAYS = [-1.1, 0.3, 1.6]  # of the curves that local responses are mixed from
ANCHORS = np.array([2, 3, 11, 20])


def curve(delay):
    features = {"time_to_peak": 5 + delay, "width": 5.2, "undershoot": 0.09}
    return stored.Curve(used=True, reason=None, response=true_hrf(TIMES, delay), **features)


def member(held_out, bold=(), fingerprints=(), offset=None):
    return stored.Member("s", None, list(bold), list(fingerprints), 9.0, 0.1, 1.0, held_out, offset)


def study_of(*members):
    """Return a study with three folds. The last one's other subjects show no response."""
    held_out = []
    for delay in HELD_OUT_DELAYS:
        parcels = {3: true_hrf(TIMES[::2], delay + 1), 8: None}
        held_out.append(stored.HeldOut(true_hrf(TIMES[::2], delay), parcels))
    held_out.append(stored.HeldOut(None, {}))
    return stored.StudyFacts(list(members), TIMES[::2], held_out, {}, None)


def write_shape_file(**changes):
    """Write given.json, with a shape for all locations and one for parcel 3."""
    values = {
        **fields_of(curve(WHOLE_DELAY)),
        "inference": "held-out",
        "whole_trial": False,
        "trial_duration": 6.5,
        "warnings": [],
        "learned_from": [],
        "times": TIMES,
        "canonical": true_hrf(TIMES),
        "parcels": {3: curve(PARCEL_DELAY)},
        "settings": Settings(OptionsInForce()),
        "inputs": [],
    }
    return str(write_record(Path("given.json").absolute(), stored.Shape(**values | changes)))


def response_sets(grid=GRID, n_sets=4):
    """Return sets of random responses, of two kinds, whose anchors peak 0.5 s early."""
    rng = np.random.default_rng(0)
    posterior = np.outer(library.DELAYS == -0.5, np.ones(len(ANCHORS)))
    return ResponseSets(
        space=SpaceRecord.of(Grid(grid, AFFINE)),
        locations=np.arange(VOXELS),
        times=TIMES,
        curves=np.column_stack([true_hrf(TIMES, delay) for delay in CURVE_DELAYS]),
        kinds=["brief", "sustained"],
        coefficients=list(rng.dirichlet(np.ones(3), (n_sets, 2, VOXELS))),
        typical=rng.dirichlet(np.ones(3), (n_sets, 2)),
        anchors={"brief": ANCHORS},
        reference=DelayReference(posterior, np.full(len(ANCHORS), 0.5)),
    )


def write_responses(grid=GRID):
    """Write those sets beside given.json, and return what it says of them."""
    path = write_record(Path("given_responses.npz").absolute(), response_sets(grid))
    return stored.LocalFileFacts(checksum_of(path), ".nii.gz", [])
