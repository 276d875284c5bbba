"""Combined runs and the files for FSL and SPM, against nilearn's least squares on each run."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from fsl.data import featanalysis
from nilearn.glm import OLSModel
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.steps.simulate import write_image
from nipype_dmopt.workflows import init_first_level_wf
from tests.helpers import outputs_of, read_json, read_tsv, write_tsv

SHAPE, SHARED = (4, 3, 2), np.arange(24) >= 3
A, B, C = ((name, "T", [name], [1]) for name in "abc")
DIFFERENCE = ("d", "T", ["a", "b"], [1, -1])


@dataclass
class Peer:
    """nilearn's fit of one run, on the design that we wrote."""

    signal: np.ndarray
    design: pd.DataFrame
    scale: bool = True

    def __post_init__(self):
        kept = ~self.design.filter(like="censored").any(axis=1)
        mean = self.signal[kept].mean(axis=0)
        y = 100 * (self.signal / mean - 1) if self.scale else self.signal
        self.fit = OLSModel(self.design.to_numpy()).fit(y)
        self.dof, self.residual_variance = self.fit.df_residuals, self.fit.dispersion

    def rows(self, *rows):
        return np.array([[row.get(name, 0) for name in self.design] for row in rows])

    def t(self, **weights):
        """The effect and its variance."""
        test = self.fit.Tcontrast(self.rows(weights)[0])
        return np.array([test.effect, test.sd**2])

    def f(self, *rows):
        return self.fit.Fcontrast(self.rows(*rows)).F


def analyse(runs, contrasts, inputs=None, **options):
    """Run n has the conditions `runs[n]`, its own length and noise, and voxel n dead."""
    rng, signals, files = np.random.default_rng(0), [], {"bold_files": [], "events_files": []}
    for number, names in enumerate(runs):
        volumes = 110 + 20 * number
        signals.append(rng.normal(500 + 20 * np.arange(24), 5 + 5 * number, (volumes, 24)))
        stored = (signals[-1] * (np.arange(24) != number)).T.reshape(*SHAPE, -1)
        files["bold_files"].append(str(write_image(Path(f"bold{number}.nii"), stored, 2.0)))
        onsets = np.arange(5, 2 * volumes - 20, 9.0)
        events = {"onset": onsets, "duration": 2, "trial_type": np.resize([*names], len(onsets))}
        files["events_files"].append(str(write_tsv(f"events{number}.tsv", events)))
    workflow = init_first_level_wf(method="canonical", noise_model="ols", report=False, **options)
    workflow.inputs.inputnode.trait_set(**files, contrasts=contrasts, **inputs or {})
    outputs, scale = outputs_of(workflow), options.get("scaling") != "none"
    designs = map(read_tsv, outputs["design_files"])
    return outputs, [Peer(y, x, scale) for y, x in zip(signals, designs, strict=True)]


def assert_map(path, expected, inside=SHARED, outside=0.0):
    values, expected = nib.load(path).get_fdata().ravel(), np.broadcast_to(expected, 24)
    assert_allclose(values[inside], expected[inside], 1e-3, 1e-4 * np.abs(expected).mean())
    assert_allclose(values[~inside], outside)


def satterthwaite(estimates, peers):
    medians = np.array([np.median(estimate[1][SHARED]) for estimate in estimates])
    return round(medians.sum() ** 2 / np.sum(medians**2 / [peer.dof for peer in peers]), 1)


def test_runs_with_different_voxels_are_averaged_voxel_by_voxel():
    contrasts = [DIFFERENCE, (*A, [2, 0, -1]), C]
    outputs, peers = analyse(["ab", "abc", "abc"], contrasts)
    plain = [peer.t(a=1, b=-1) for peer in peers]
    parts = (
        [estimate / [[3], [9]] for estimate in plain],
        [peers[0].t(a=2), peers[2].t(a=-1)],
        [peer.t(c=0.5) for peer in peers[1:]],
    )
    entries = read_json(outputs["summary_file"])["contrasts"]
    assert [contrast["runs"] for contrast in entries] == [[1, 2, 3], [1, 3], [2, 3]]
    for index, (estimates, entry) in enumerate(zip(parts, entries, strict=True)):
        effect, variance = sum(estimates)
        assert entry["dof"] == satterthwaite(estimates, [peers[n - 1] for n in entry["runs"]])
        assert_map(outputs["effect_maps"][index], effect)
        assert_map(outputs["variance_maps"][index], variance)
        assert_map(
            outputs["p_maps"][index], stats.t.sf(effect / variance**0.5, entry["dof"]), outside=1
        )
    assert_map(outputs["mask_file"], 1)
    # FSL has one number for all contrasts, so it must be the least.
    assert Path(outputs["dof_file"]).read_text() == f"{int(min(e['dof'] for e in entries))}\n"


def test_precision_weights_are_inverse_variances():
    outputs, peers = analyse(["ab"] * 3, [DIFFERENCE], run_weights="precision")
    effects, variances = np.stack([peer.t(a=1, b=-1) for peer in peers], axis=1)
    assert_map(outputs["effect_maps"][0], np.average(effects, 0, 1 / variances))
    assert_map(outputs["variance_maps"][0], 1 / np.sum(1 / variances, axis=0))
    assert read_json(outputs["summary_file"])["contrasts"][0]["dof"] == sum(p.dof for p in peers)


def test_conditions_of_different_runs_are_each_their_runs_mean():
    outputs, peers = analyse(["a", "b", "a"], [("d", "T", ["a", "b"], [1, -3])])
    effect, variance = peers[0].t(a=0.5) + peers[1].t(b=-3) + peers[2].t(a=0.5)
    assert_map(outputs["effect_maps"][0], effect)
    assert_map(outputs["variance_maps"][0], variance)
    (entry,) = read_json(outputs["summary_file"])["contrasts"]
    assert entry["runs"] == [1, 2, 3] and entry["across_runs"]


@pytest.mark.parametrize(("scaling", "factor"), [("percent", 100), ("none", 1)])
def test_fsls_and_spms_images(scaling, factor):
    """FSL's data have a mean of 10,000, so one percent is 100. No run has the condition c."""
    contrasts = [C, ("any", "F", [A, B, DIFFERENCE]), DIFFERENCE, ("none", "F", [C])]
    outputs, (peer,) = analyse(["ab"], contrasts, {"known_conditions": ["c"]}, scaling=scaling)
    (effect, variance), f = peer.t(a=1, b=-1), peer.f({"a": 1}, {"b": 1})
    t, inside = effect / np.sqrt(variance), np.arange(24) > 0
    z, f_z = stats.norm.isf([stats.t.sf(t, peer.dof), stats.f.sf(f, 2, peer.dof)])
    fsl = {"cope": (0, factor * effect), "varcope": (1e20 * factor**2, factor**2 * variance)}
    for name, maps in (
        fsl | {"tstat": (0, t), "zstat": (0, z), "fstat": (f, 0), "zfstat": (f_z, 0)}
    ).items():
        for number, (path, values) in enumerate(zip(outputs[f"{name}s"], maps, strict=True), 1):
            assert Path(path).name == f"{name}{number}.nii.gz"
            assert_map(path, values, inside)
    assert nib.load(outputs["tstats"][1]).header.get_intent()[:2] == ("t test", (peer.dof,))
    assert nib.load(outputs["fstats"][0]).header.get_intent()[:2] == ("f test", (2, peer.dof))
    assert nib.load(outputs["zstats"][1]).header.get_intent()[0] == "z score"
    spm = {
        "con_0001": (np.nan, np.nan, "Contrast 1: c"),
        "ess_0002": (2 * f * peer.residual_variance, np.nan, "ESS 2: any"),
        "con_0003": (effect, np.nan, "Contrast 3: d"),
        "ess_0004": (np.nan, np.nan, "ESS 4: none"),
        "spmT_0001": (0, 0, "SPM{T_[0.0]} - contrast 1: c"),
        "spmF_0002": (f, 0, f"SPM{{F_[2.0,{peer.dof}.0]}} - contrast 2: any"),
        "spmT_0003": (t, 0, f"SPM{{T_[{peer.dof}.0]}} - contrast 3: d"),
        "spmF_0004": (0, 0, "SPM{F_[1.0,0.0]} - contrast 4: none"),
    }
    paths = outputs["con_and_ess_images"] + outputs["spmT_and_F_images"]
    for path, (stem, (values, outside, words)) in zip(paths, spm.items(), strict=True):
        assert Path(path).name == f"{stem}.nii" and path in outputs[f"{stem[:-5]}_images"]
        assert nib.load(path).header["descrip"] == words.encode()
        assert_map(path, values, inside, outside)
    assert nib.load(paths[5]).header.get_intent()[:2] == ("f test", (2, peer.dof))
    assert nib.load(paths[6]).header.get_intent()[:2] == ("t test", (peer.dof,))
    for path in (paths[2], outputs["copes"][1]):
        about = read_json(path.split(".nii")[0] + ".json")
        assert (about["contrast"], about["dof"]) == ("d", peer.dof) and about["inputs"]


def test_spms_extra_squares_pool_the_runs_noise():
    outputs, peers = analyse(["ab"] * 3, [A, ("any", "F", [A])])
    effect, variance = sum(peer.t(a=1) for peer in peers)
    pooled = np.average([p.residual_variance for p in peers], 0, [p.dof for p in peers])
    assert_map(outputs["ess_images"][0], effect**2 / variance * pooled, outside=np.nan)


def vest(path):
    """The rows of one of FSL's text matrices, and the numbers under its other keys."""
    head, rows = Path(path).read_text().split("/Matrix")
    return np.loadtxt(rows.splitlines(), ndmin=2), {
        key: values for key, *values in map(str.split, filter(None, head.splitlines()))
    }


@pytest.mark.parametrize(("scaling", "factor"), [("percent", 100), ("none", 1)])
def test_a_feat_folder(scaling, factor):
    for number in range(3):
        Path(f"outliers{number}.txt").write_text("17\n")
    inputs = {"outlier_files": [str(Path(f"outliers{n}.txt").absolute()) for n in range(3)]}
    contrasts = [C, A, ("any", "F", [A, DIFFERENCE]), ("with c", "F", [C, A])]
    outputs, peers = analyse(
        ["ab", "abc", "cba"], contrasts, inputs, export=["feat"], scaling=scaling
    )
    folder, peer, inside = Path(outputs["feat_dirs"][0]), peers[0], np.arange(24) > 0
    maps = {
        "sigmasquareds": factor**2 * peer.residual_variance,
        "cope1": 0,
        "varcope1": 1e20 * factor**2,
    }
    for number, (effect, variance) in ((2, peer.t(a=1)), (3, peer.t(a=1, b=-1))):
        maps |= {f"cope{number}": factor * effect, f"varcope{number}": factor**2 * variance}
        maps[f"zstat{number}"] = stats.norm.isf(stats.t.sf(effect / variance**0.5, peer.dof))
    maps |= {"fstat1": peer.f({"a": 1}, {"b": 1}), "fstat2": 0}
    maps |= {f"pe{number}": factor * peer.fit.theta[number - 1] for number in range(1, 6)}
    for name, values in maps.items():
        assert_map(folder / f"stats/{name}.nii.gz", values, inside)
    assert len(list(folder.glob("stats/pe*"))) == 5
    assert (folder / "stats/dof").read_text() == f"{peer.dof}\n"
    for name, parameters in (("tstat2", (peer.dof,)), ("fstat1", (2, peer.dof))):
        assert nib.load(folder / f"stats/{name}.nii.gz").header.get_intent()[1] == parameters
    mean = np.delete(peer.signal, 17, axis=0).mean(axis=0)
    images = {"mask": 1, "example_func": mean, "reg/standard": mean}
    for name, values in (images | {"mean_func": mean if factor == 1 else 10_000}).items():
        assert_map(folder / f"{name}.nii.gz", values, inside)
    assert (folder / "filtered_func_data.nii").samefile("bold0.nii")
    assert read_json(folder / "dmopt.json")["format"] == "dmopt-sidecar"

    design = peer.design.drop(columns="constant")
    assert_allclose(vest(folder / "design.mat")[0], design - design.mean(), atol=1e-6)
    weights, about = vest(folder / "design.con")
    assert weights[:, :2].tolist() == [[0, 0], [1, 0], [1, -1]] and not weights[:, 2:].any()
    assert vest(folder / "design.fts")[0].tolist() == [[0, 1, 1], [1, 1, 0]]
    assert featanalysis.loadContrasts(folder)[0] == ["c", "a", "any row 2"]
    settings = featanalysis.loadSettings(folder)
    keys = ("tr", "npts", "paradigm_hp", "critical_z", "noise", "noisear")
    assert [float(settings[key]) for key in keys] == [2, 110, 128, 5.3, 0.66, 0.34]
    assert (settings["evtitle6"], settings["con_real3.2"]) == ("censored_17", "-1")

    def effective(design, **weights):
        """Smith et al. (2007), equation 7."""
        x, c = design - design.mean(), np.array([weights.get(name, 0) for name in design])
        q = np.linalg.inv(x.T @ x)
        return x.to_numpy() @ q @ c / (c @ q @ c)

    undrifted = [run_peer.design.filter(regex="^([abc]|censored.*)$") for run_peer in peers]
    height = np.ptp(effective(undrifted[0], a=1))
    of_c = np.mean([np.ptp(effective(run_design, c=1)) for run_design in undrifted[1:]])
    assert_allclose(np.array(about["/PPheights"][:2], float), [of_c, height], 1e-4)
    filtered, dof = effective(design, a=1), 110 - 3
    whitened = np.append(filtered[0], (filtered[1:] - 0.34 * filtered[:-1]) / (1 - 0.34**2) ** 0.5)
    required = stats.t.isf(stats.norm.sf(5.3), dof) * 0.66 * height / np.linalg.norm(whitened)
    assert_allclose(np.array(about["/RequiredEffect"][:2], float), [0, required], 1e-3)


def test_the_summary_of_combined_runs():
    atlas = str(write_image(Path("atlas.nii").absolute(), np.full(SHAPE, 7)))
    outputs, _ = analyse(["ab"] * 2, [DIFFERENCE], peak_atlas=atlas)
    ours = read_json(outputs["summary_file"])
    runs = [read_json(Path(design).with_name("summary.json")) for design in outputs["design_files"]]
    assert ours["settings"]["peak_atlas"] == atlas and ours["settings"]["noise_model"] == "ols"
    assert "bold0.nii" in str(ours["inputs"]) and "bold1.nii" in str(ours["inputs"])
    assert ours["quality"] and len(ours["required_effects"]) == 1
    planned, *run_plans = (summary["contrasts"][0]["planned"] for summary in (ours, *runs))
    assert planned["error"] == pytest.approx(np.hypot(*(run["error"] for run in run_plans)) / 2)


def test_an_f_contrast_across_runs_and_the_sidecars_of_a_lone_run():
    outputs, (first, second) = analyse(["a", "b"], [("any", "F", [A, B])])
    squares = [effect**2 / variance for effect, variance in (first.t(a=1), second.t(b=1))]
    assert_map(outputs["f_maps"][0], np.mean(squares, axis=0), np.arange(24) > 1)
    outputs, (peer,) = analyse(["ab"], [A])
    about = read_json(outputs["t_maps"][0].replace(".nii.gz", ".json"))
    assert (about["statistic"], about["contrast"]["name"], about["dof"]) == ("t", "a", peer.dof)
