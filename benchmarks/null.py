"""False positives: on real resting scans, under invented designs."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from scipy import stats

from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.steps.simulate import write_events

from .common import DATA, dmopt, fit, load, show, statmap
from .first_level import nilearn_z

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


def study_shares(work, kind, studies=10, volumes=400):
    """As `null_shares`, for seven resting subjects under their study's shape; then the group's."""
    shares, bold = [], []
    for number, path in enumerate(sorted(DATA.glob("studies/hcp_rest_aal/*/*/bold.nii.gz"))):
        bold.append(work / f"subject-{number}.nii")
        nib.save(nib.load(path).slicer[..., :volumes], bold[-1])
    for seed in range(studies):
        design = KINDS[kind](np.random.default_rng(seed), 0.72 * volumes)
        events, shape = write_events(work / "events.tsv", design), work / "shape/shape.json"
        files = ["--bold", *bold, "--events", *[events] * len(bold)]
        dmopt("learn", *files, "--out", shape.parent, "--no-report", "--nprocs", 1)
        flags = ["--method", "adaptive", "--shape", shape, "--contrast", "a"]
        outs = [fit(work / path.stem, [path], [events], *flags) for path in bold]
        z = np.abs([statmap(out, "a") for out in outs])
        group = stats.ttest_1samp([statmap(out, "a", "effect") for out in outs], 0).pvalue
        used = json.loads(shape.read_text())["used"]
        shares.append([np.mean(z > 1.959964), np.mean(z > 3.290527), used, np.mean(group < 0.05)])
    return np.mean(shares, axis=0)


if __name__ == "__main__":
    cases = [(m, False) for m in ("nilearn", "canonical", "optimized", "adaptive", "hybrid")]
    with TemporaryDirectory() as folder:
        for method, halves in [*cases, ("adaptive", True), ("hybrid", True)]:
            rows = {
                kind: null_shares(Path(folder), method, kind, halves=halves).round(4)
                for kind in KINDS
            }
            show(f"{method}{', as two halves' * halves}: p < .05, p < .001, shape adopted", rows)
        rows = {kind: study_shares(Path(folder), kind, 30).round(4) for kind in KINDS}
        show("A study's shape: the same, and the group's p < .05", rows)
