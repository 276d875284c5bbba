"""EffectiveRegressor beside FEAT's own figures, and against simulation."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from nipype_dmopt.glm.estimates import estimate, statistics
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.effective import PLAN_OPTIONS
from nipype_dmopt.options.first_level import TimingOptions
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.steps.effective.plan import make_plan
from nipype_dmopt.steps.runs.gather import RunInputs

from .common import DATA
from .results import run_sections


def plan_for(values):
    return make_plan(
        RunInputs.of(values), OptionsInForce.of(values, (*PLAN_OPTIONS, TimingOptions))
    )


def against_feat(work, folder):
    """Relative differences from /RequiredEffect, which is first cut from the input."""
    text = (folder / "design.con").read_text()
    line = re.search(r"/RequiredEffect(.*)\n", text)
    (work / "design.con").write_text(text.replace(line[0], ""))
    plan = plan_for(
        {
            "design_files": [folder / "design.mat"],
            "design_contrasts": [work / "design.con"],
            "convention": "feat",
        }
    )
    return (
        np.array([row["required_effect"] for row in plan.rows]) / np.array(line[1].split(), float)
        - 1
    )


def detection_rate(voxels=10_000):
    """How often our default fit detects an effect of exactly the size required for 80 % power."""
    blocks = {"name": "a", "onset": np.arange(30, 600, 60), "duration": 30}
    (row,) = plan_for(
        {
            "session_info": [{"cond": [blocks]}],
            "tr": 3,
            "n_volumes": 200,
            "alpha": 0.001,
            "power": 0.8,
        }
    ).rows
    design = build_design(Experiment.plain([Condition.of(*blocks.values())], 3.0, 200))
    signal = design.matrix[:, :1] * row["required_effect"] / row["height"]
    data = (signal + 0.66 * ar1_noise(np.random.default_rng(0), (200, voxels), 0.34)).astype(
        np.float32
    )
    p = statistics(estimate(fit_glm(data, design), np.eye(len(design.names))[:1]).at())["p"]
    return float(np.mean(p < 0.001))


def required_effects():
    with TemporaryDirectory() as work:
        folders = sorted(DATA.glob("feat/*"))
        errors = np.concatenate([against_feat(Path(work), folder) for folder in folders])
    return {
        "contrasts": len(errors),
        "largest difference from FEAT": np.abs(errors).max(),
        "detected at 80 % power": detection_rate(),
    }


SECTIONS = {"required_effects": required_effects}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
