"""False positives: on real resting scans, under invented designs."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from scipy import stats

from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.steps.simulate import write_events

from .common import DATA, dmopt, fit, load, statmap
from .first_level import nilearn_z
from .results import call_all, run_sections

REST, TR = DATA / "rest", 2.0
KINDS = {"block": block_design, "event": event_design}


def null_shares(work, method, kind, designs=100, halves=False):
    """Shares of voxels with two-sided p below .05 and .001, and of designs that adopt a shape."""
    image, mask = nib.load(REST / "bold.nii.gz"), REST / "mask.nii.gz"
    parts = [image.slicer[..., :96], image.slicer[..., 97:]] if halves else [image]
    bold = [work / f"rest-{i}.nii" for i in range(len(parts))]
    for part, path in zip(parts, bold, strict=True):
        nib.save(part, path)
    shares = []
    for seed in range(designs):
        rng = np.random.default_rng(seed)
        events = [
            write_events(work / f"events-{i}.tsv", KINDS[kind](rng, TR * part.shape[3]))
            for i, part in enumerate(parts)
        ]
        if method == "nilearn":
            z, learned = nilearn_z(bold[0], events[0], mask, TR, "a"), False
        else:
            out = fit(
                work / "null", bold, events, "--mask", mask, "--method", method, "--contrast", "a"
            )
            z = statmap(out, "a")
            learned = (out / "shape.json").exists() and json.loads(
                (out / "shape.json").read_text()
            )["used"]
        z = np.abs(z[(load(mask) > 0) & (z != 0)])
        shares.append([np.mean(z > 1.959964), np.mean(z > 3.290527), learned])
    return np.mean(shares, axis=0)


def study_shares(work, kind, method, studies=10, volumes=400):
    """As `null_shares`, for seven resting subjects who learn from each other; then a group's."""
    shares, bold = [], []
    for number, path in enumerate(sorted(DATA.glob("studies/hcp_rest_aal/*/*/bold.nii.gz"))):
        bold.append(work / f"subject-{number}.nii")
        nib.save(nib.load(path).slicer[..., :volumes], bold[-1])
    for seed in range(studies):
        design = KINDS[kind](np.random.default_rng(seed), 0.72 * volumes)
        events, shape = write_events(work / "events.tsv", design), work / "shape/shape.json"
        files = ["--bold", *bold, "--events", *[events] * len(bold)]
        dmopt(
            "learn", *files, "--out", shape.parent, "--method", method, "--no-report", "--nprocs", 1
        )
        flags = ["--method", method, "--shape", shape, "--contrast", "a"]
        outs = [fit(work / path.stem, [path], [events], *flags) for path in bold]
        z = np.abs([statmap(out, "a") for out in outs])
        group = stats.ttest_1samp([statmap(out, "a", "effect") for out in outs], 0).pvalue
        used = json.loads(shape.read_text())["used"]
        shares.append([np.mean(z > 1.959964), np.mean(z > 3.290527), used, np.mean(group < 0.05)])
    return np.mean(shares, axis=0)


def _in_scratch(measure, *arguments, **keywords):
    with TemporaryDirectory() as folder:
        return 100 * measure(Path(folder), *arguments, **keywords)


def _rates(cases, columns):
    """A row for each case, with its rates under both kinds of design."""
    jobs = {
        (name, kind): partial(measure, kind=kind)
        for name, measure in cases.items()
        for kind in KINDS
    }
    rows = {name: {} for name in cases}
    for (name, kind), rates in call_all(jobs).items():
        for column, rate in zip(columns, rates, strict=True):
            rows[name][f"{kind.title()}s, {column}"] = rate
    return rows


def alone():
    """Percentages of the resting slice's voxels, under 100 designs of each kind."""
    cases = {}
    for method in ("nilearn", "canonical", "optimized", "local", "adaptive", "hybrid"):
        cases[method] = partial(_in_scratch, null_shares, method)
    for method in ("adaptive", "hybrid"):
        cases[f"{method}, as two short runs"] = partial(cases[method], halves=True)
    return _rates(cases, ("p < .05", "p < .001", "shape adopted"))


def from_a_study():
    """Percentages of the regions of seven resting scans, under 30 designs of each kind."""
    cases = {
        name: partial(_in_scratch, study_shares, method=method, studies=30)
        for name, method in (("study-local", "local"), ("study", "adaptive"))
    }
    return _rates(cases, ("p < .05", "p < .001", "shape adopted", "group p < .05"))


SECTIONS = {"alone": alone, "study": from_a_study}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
