"""`dmopt group`: null studies under each correction, and its speed beside nilearn's.

python -m benchmarks.permutations nulls shuffled
"""

import time
import warnings
from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from threadpoolctl import threadpool_limits

from nipype_dmopt.glm.false_discovery import fdr_survivors
from nipype_dmopt.inference.corrections import Maximum, correction_named
from nipype_dmopt.inference.design import GroupDesign, Hypothesis
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.inference.sign_flips import flip_test, sign_flips
from nipype_dmopt.inference.terms import mean_and_changes, terms_of
from nipype_dmopt.inference.welch import Welch
from nipype_dmopt.model.design import cosine_drift, stack
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.options.group import CorrectionOptions
from nipype_dmopt.simulate.designs import block_design
from nipype_dmopt.steps.group.statistics import CorrectionPlan, across_subjects

from .common import DATA, load
from .jobs import mni_mask
from .results import in_parallel, run_sections
from .studies import TASKS, fit_study

CORRECTIONS = ("max", "cluster", "tfce")
CUBE = (10, 10, 10)


def smooth_noise(rng, count, shape, sd=1.0):
    """Maps (count × shape) with an SD of 1."""
    noise = rng.standard_normal((count, *shape), np.float32)
    noise = ndimage.gaussian_filter(noise, (0, *[sd] * len(shape)), mode="wrap")
    return noise / noise.std()


def in_mask(maps, mask):
    """Maps × the mask's voxels, in our order."""
    return maps.reshape(len(maps), -1, order="F")[:, mask.ravel("F")]


def neighbours_in(mask):
    return Neighbourhood.of(mask.shape, np.flatnonzero(mask.ravel("F")))


@cache
def resting_slice():
    """A real scan's mask, and its series without their drift, in percent."""
    scan, mask = load(DATA / "rest/bold.nii.gz"), load(DATA / "rest/mask.nii.gz") > 0
    series = in_mask(np.moveaxis(scan, 3, 0), mask)
    drift = stack(cosine_drift(len(series), 2.0, 128.0) | {"": np.ones(len(series))}, len(series))
    series = 100 * series / series.mean(axis=0)
    return mask, series - drift @ np.linalg.lstsq(drift, series)[0]


def resting_effects(rng, count):
    """Of invented block designs. Either condition may come first, or their mean would not be 0."""
    series = resting_slice()[1]
    times = 2.0 * np.arange(len(series))
    designs = (block_design(rng, times[-1], "ab") for _ in range(count))
    pairs = ([convolve(condition, canonical(), times)[:, 0] for condition in ab] for ab in designs)
    regressors = np.array([first - second for first, second in pairs])
    regressors *= rng.choice([-1, 1], (count, 1))
    return regressors @ series / np.sum(regressors**2, axis=1, keepdims=True)


@dataclass(frozen=True)
class Null:
    """The last group has `spread` times the others' SD. Subjects have maps of their own too."""

    sizes: tuple = (12, 12)
    spread: float = 1.0
    levels: int = 2
    rest: bool = False
    is_ragged: bool = False  # each subject lacks up to four slices at either end

    def effects(self, rng):
        subjects, mask = sum(self.sizes), np.ones(CUBE, bool)
        count = subjects * (self.levels + 1)
        maps = in_mask(smooth_noise(rng, count, CUBE), mask)
        if self.rest:
            mask, maps = resting_slice()[0], resting_effects(rng, count)
        maps = maps.reshape(subjects, self.levels + 1, -1)
        effects = (maps[:, 1:] + maps[:, :1]).astype(np.float32)
        effects[-self.sizes[-1] :] *= self.spread
        for subject in effects[::3] if self.is_ragged else ():
            subject[:, : 100 * rng.integers(1, 5)] = np.nan
        return effects, mask

    def study(self, seed, flips=200):
        """Whether anything is found, by term and correction."""
        rng, groups = np.random.default_rng(seed), np.repeat(range(len(self.sizes)), self.sizes)
        effects, mask = self.effects(rng)
        values = mean_and_changes(self.levels).astype(np.float32) @ effects
        design = GroupDesign.of(groups.tolist(), {"age": rng.normal(groups / 2, 1)})
        names = "abc"[: len(self.sizes)], "123"[: self.levels], ["age"]
        signs, neighbours, errors = sign_flips(len(groups), flips, seed), neighbours_in(mask), {}
        for term in terms_of(design, *names):
            test = Welch(values[:, term.dimensions], term.hypothesis)
            fitted = test.maps()
            errors[term.name, "fdr"] = fdr_survivors(
                fitted.maps["z"], two_sided=test.rank == 1
            ).any()
            threshold = test.critical(0.001, fitted.typical_dof)
            for name in CORRECTIONS:
                outcome = flip_test(test, signs, correction_named(name, neighbours, threshold))
                errors[term.name, name] = outcome.corrected_p.min() <= 0.05
        return errors


NULLS = {
    "12 and 12": Null(),
    "18 and 6, with 2.5 times the SD": Null((18, 6), 2.5),
    "the same, in real resting noise": Null((18, 6), 2.5, rest=True),
    "three groups, three sessions, ragged masks": Null((12, 10, 8), 1.5, 3, is_ragged=True),
}


def nulls(studies=300, cases=NULLS):
    """The percentage of studies with any finding, for each correction's worst term."""
    rows = {}
    for name, case in cases.items():
        errors = pd.DataFrame(in_parallel(case.study, range(studies), chunksize=10))
        rates = 100 * errors.mean().set_axis(pd.MultiIndex.from_tuples(errors.columns))
        rows[name] = rates.unstack().max()
    return rows


def shuffled(studies=1000):
    """Real subjects' effects, which need not be symmetric, under labels that mean nothing."""
    effects = np.array([maps[0] for maps in fit_study(TASKS["hcp_wm"], "canonical")["load"]])
    rng, rates = np.random.default_rng(0), {}
    for sizes in ((20, 20), (18, 6)):
        errors, groups = [], np.repeat([0, 1], sizes)
        for seed in range(studies):
            values = rng.permutation(effects)[: len(groups), None].astype(np.float32)
            design = GroupDesign.of(groups.tolist(), {"age": rng.normal(size=len(groups))})
            tests = (Welch(values, h) for h in (design.equal_means, design.zero_slopes([0])))
            signs = sign_flips(len(groups), 500, seed)
            errors.append([flip_test(t, signs, Maximum()).corrected_p.min() <= 0.05 for t in tests])
        groups, covariate = 100 * np.mean(errors, axis=0)
        rates[f"{sizes[0]} and {sizes[1]}"] = {"groups": groups, "covariate": covariate}
    return rates


def by_nilearn(maps, mask, flips, tested=None, **how):
    """Its outputs as flat maps in our order. `maps` is subjects × the mask's shape."""
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit()
    tested = np.ones(len(maps)) if tested is None else tested
    with warnings.catch_warnings(action="ignore"):
        outputs = permuted_ols(
            tested[:, None], maps[:, mask], n_perm=flips, random_state=0, masker=masker, **how
        )
    flat = {}
    for name, values in outputs.items():
        if not name.startswith("h0"):
            whole = np.zeros((1, *mask.shape))
            whole[0, mask] = values[0]
            flat[name] = in_mask(whole, mask)[0]
    return flat


def _cpu_a_flip(test, few, many):
    """Milliseconds, without what a test costs once."""
    seconds = []
    for flips in (few, many):
        start = time.process_time()
        test(flips)
        seconds.append(time.process_time() - start)
    return 1000 * (seconds[1] - seconds[0]) / (many - few)


def permutations(*_):
    """CPU time on one thread, for 30 subjects and 235,000 voxels. The targets are 15 and 30."""
    mask = mni_mask().get_fdata() > 0
    maps = smooth_noise(np.random.default_rng(0), 30, mask.shape, 1.3)
    values, neighbours = in_mask(maps, mask)[:, None], neighbours_in(mask)
    peers = {"max": ({}, 60), "cluster": ({"threshold": 0.001}, 40), "tfce": ({"tfce": True}, 3)}
    rows = {}
    for name, (how, many) in peers.items():

        def ours(flips, name=name):
            correcting = CorrectionPlan(
                CorrectionOptions(correction=name, permutations=flips), neighbours
            )
            across_subjects(values, Hypothesis.of_the_mean(30), "", correcting)

        with threadpool_limits(1):
            our_seconds = _cpu_a_flip(ours, 21, 85 if name == "tfce" else 1021)
            peer = _cpu_a_flip(lambda flips, how=how: by_nilearn(maps, mask, flips, **how), 1, many)
        rows[name] = {"ours": our_seconds, "nilearn": peer}
    return rows


SECTIONS = {"nulls": nulls, "shuffled": shuffled}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
