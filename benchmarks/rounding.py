"""How often, and how far, a rounding error in the input moves a z."""

import numpy as np

from nipype_dmopt.glm.estimates import estimate, statistics
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.simulate.designs import block_design
from nipype_dmopt.simulate.noise import ar1_noise

from .results import run_sections


def rounding_changes(volumes, voxels, seed=1):
    """Each voxel's change in z when its float32 values move by up to one unit in the last place."""
    rng = np.random.default_rng(seed)
    design = build_design(Experiment.plain(block_design(rng, 2.0 * volumes), 2.0, volumes))
    raw = (1000 + 7 * ar1_noise(rng, (volumes, voxels))).astype(np.float32)
    nudged = np.nextafter(raw, raw + rng.choice(np.float32([-1, 0, 1]), raw.shape))
    fits = (fit_glm(100 * (series / series.mean(axis=0) - 1), design) for series in (raw, nudged))
    before, after = (statistics(estimate(f, np.eye(len(design.names))[:1]).at())["z"] for f in fits)
    return np.abs(after - before)


def changes():
    """In a million voxels of 100 volumes, and as many of 300."""
    moved = [
        rounding_changes(volumes, 200_000, seed) for volumes in (100, 300) for seed in range(5)
    ]
    return {"median": np.median(moved), "largest": np.max(moved)}


SECTIONS = {"changes": changes}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
