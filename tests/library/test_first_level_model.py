"""FirstLevelModel, against the command and against nilearn."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import save_glm_to_bids, threshold_stats_img
from nilearn.glm.first_level import FirstLevelModel as NilearnModel
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.glm.second_level import SecondLevelModel
from nilearn.image import concat_imgs, iter_img, mean_img
from nilearn.maskers import NiftiMasker
from nilearn.plotting import plot_contrast_matrix, plot_design_matrix, plot_stat_map
from nilearn.surface import InMemoryMesh, SurfaceImage
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from nipype_dmopt import FirstLevelModel, InputError
from nipype_dmopt.glm.estimates import Estimate, statistics
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.options.base import flag_of
from tests.datasets import flat_mesh
from tests.helpers import SHAPE, Study, assert_same, load, read_tsv, statmap, succeed, write_tsv

TIMES = 1 + 2.0 * np.arange(100)


def in_memory(study, order="C"):
    """The runs as images that have no file, and the events as DataFrames."""
    stored = map(nib.load, study.bold)
    images = [
        nib.Nifti1Image(np.asarray(image.dataobj).copy(order), image.affine, image.header)
        for image in stored
    ]
    return images, list(map(read_tsv, study.events))


def columns_of(image):
    return image.get_fdata().reshape(-1, image.shape[-1]).T


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "canonical", "smoothing_fwhm": 5, "run_weights": "precision"},
        {"method": "adaptive", "denoise": "2"},
        {"method": "hybrid", "dummy_scans": 2},
        {"method": "local"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_z_is_the_commands_and_no_file_is_written(options, monkeypatch):
    study = Study(2, delay=1.5)
    runs, flags = in_memory(study), [w for k, v in options.items() for w in (flag_of(k), v)]
    before = set(Path().rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", "/nowhere")
        model = FirstLevelModel(**options).fit(*runs)
        maps = {text: model.compute_contrast(text).get_fdata() for text in ("a", "a-b", "a;b")}
    assert set(Path().rglob("*")) == before
    assert_same(maps["a"], study.z(*flags, method="optimized"))
    for text in ("a-b", "a;b"):
        expected = study.z(*flags, "--contrast", f"c={text}", label="c", method="optimized")
        assert_same(maps[text], expected)


def test_contrasts_that_are_named_beforehand_share_a_design(study):
    contrasts = ["d=a-b", "s=a+b"]
    model = FirstLevelModel(contrasts=contrasts).fit(study.bold[0], study.events[0])
    expected = study.z("--contrast", *contrasts, label="d", method="optimized")
    for asked in ("d", "a - b", [1, -1], np.array([1, -1, 0])):
        assert_same(model.compute_contrast(asked).get_fdata(), expected)


def test_every_form_of_a_run_gives_the_same(study):
    (image,), (events,) = in_memory(study)

    def z(run, **options):
        return FirstLevelModel(t_r=2, **options).fit(run, events).compute_contrast("a")

    expected, data = z(study.bold[0]).get_fdata(), columns_of(image)
    for run in (image, in_memory(study, "F")[0], nib.load(study.bold[0]), list(iter_img(image))):
        assert_same(z(run).get_fdata(), expected)
    assert_same(z(data), expected.ravel(), 1e-3)
    named = z(pd.DataFrame(data).add_prefix("region "))
    assert named["region 3"] == pytest.approx(expected.ravel()[3], abs=1e-3)
    masked = z(data, mask_img=np.arange(120) < 50)
    assert np.isfinite(masked[:50]).all() and np.isnan(masked[50:]).all()

    mesh = flat_mesh(10, 6)
    sheets = {side: InMemoryMesh(mesh.points, mesh.faces) for side in ("left", "right")}
    surface = SurfaceImage(sheets, {"left": data.T[:60], "right": data.T[60:]})
    assert_same(z(surface).data.parts["right"], expected.ravel()[60:], 1e-3)
    smoothed = z(surface, smoothing_fwhm=6).data.parts
    assert smoothed["left"].mean() > 1.5 * expected.ravel()[:60].mean()
    assert abs(smoothed["right"].mean()) < 2


@pytest.mark.parametrize(
    "arguments",
    [
        {"hrf_model": "glover"},
        {"hrf_model": "glover + derivative", "drift_model": "polynomial", "drift_order": 3},
        {"hrf_model": "fir", "fir_delays": [1, 2, 3], "drift_model": None},
    ],
    ids=["glover", "derivative", "fir"],
)
def test_nilearns_other_responses_give_nilearns_ols(arguments):
    images, events = in_memory(Study(2))
    confounds = list(np.random.default_rng(0).normal(size=(2, 100, 3)))
    shared = {"t_r": 2, "slice_time_ref": 0.5, "high_pass": 0.01, "noise_model": "ols"}
    ours, theirs = (
        kind(mask_img=False, **shared, **arguments).fit(images, events, confounds)
        for kind in (FirstLevelModel, NilearnModel)
    )
    assert_same(ours.design_matrices_[1], theirs.design_matrices_[1])
    weights = np.eye(ours.design_matrices_[0].shape[1])[0]
    maps = [model.compute_contrast([weights] * 2, output_type="all") for model in (ours, theirs)]
    for name in ("effect_size", "effect_variance", "stat"):
        assert_same(*(model[name].get_fdata() for model in maps), 1e-3)


def test_ready_designs_residuals_and_r_square_are_nilearns(study):
    (image,), (events,) = in_memory(study)
    design = make_first_level_design_matrix(TIMES, events)
    ours, theirs = (
        kind(noise_model="ols", mask_img=False, minimize_memory=False).fit(
            image, design_matrices=design
        )
        for kind in (FirstLevelModel, NilearnModel)
    )
    for name in ("residuals_", "predicted_", "r_square_"):
        assert_same(*(getattr(model, name)[0].get_fdata() for model in (ours, theirs)), 1e-3)
    both = np.eye(2, design.shape[1])
    assert_same(*(m.compute_contrast(both, "F", "stat").get_fdata() for m in (ours, theirs)), 1e-3)
    assert ours.compute_contrast(both, output_type="all")["effect_size"].shape == (*SHAPE, 2)


@pytest.mark.parametrize("method", ["optimized", "local"])
def test_written_residuals_have_no_task_left(method):
    study = Study(delay=2.0 * (method == "local"), size=5)
    study.fit("--write-residuals", "--dummy-scans", 2, method=method)
    written = load("out/run-1/residuals.nii.gz")
    model = FirstLevelModel(method=method, dummy_scans=2).fit(*in_memory(study))
    assert_same(model.residuals_[0].get_fdata(), written, 1e-3)
    assert not written[..., :2].any()
    assert written[:3].std() == pytest.approx(written[3:].std(), rel=0.25)
    assert study.data[0][:3].std(axis=-1).mean() > 2 * study.data[0][3:].std(axis=-1).mean()


def test_confounds_sample_masks_and_a_contrast_for_each_run():
    study, rng = Study(2), np.random.default_rng(0)
    names = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "pulse"]
    confounds = [pd.DataFrame(rng.normal(size=(100, 7)) / 999, columns=names) for _ in range(2)]
    paths = [write_tsv(f"c{k}.tsv", table) for k, table in enumerate(confounds)]
    expected = study.z("--confounds", *paths, "--confound-columns", "*", "--dummy-scans", 3)
    model = FirstLevelModel(method="canonical")
    model.fit(*in_memory(study), confounds, sample_masks=[np.arange(3, 100), np.arange(100) > 2])
    assert_same(model.compute_contrast("a").get_fdata(), expected)
    assert list(model.design_matrices_[0])[:9] == ["a", "b", *names]
    first_alone = model.compute_contrast([np.array([1, 0]), np.zeros(2)])
    assert_same(first_alone.get_fdata(), statmap("out/run-1", "a"))


def test_a_script_of_nilearns_runs_to_the_second_level():
    models = []
    for number in range(4):
        (image,), (events,) = in_memory(Study(seed=number))
        masker = NiftiMasker(nib.Nifti1Image(np.ones(SHAPE, np.uint8), image.affine)).fit()
        model = FirstLevelModel(2, noise_model="ar1", standardize=False, n_jobs=2)
        model = clone(model).set_params(subject_label=str(number), mask_img=masker)
        models.append(model.fit(image, events))
    model = models[0]
    plot_design_matrix(model.design_matrices_[0], output_file="design.png")
    plot_contrast_matrix("a - b", model.design_matrices_[0], output_file="contrast.png")
    passing, _ = threshold_stats_img(model.compute_contrast("a"), alpha=0.001)
    plot_stat_map(passing, bg_img=mean_img(image), output_file="map.png")
    assert np.mean(passing.get_fdata()[:3] > 0) > 0.8
    assert model.masker_.transform(image).shape == (100, 120)
    report = model.generate_report({"first": "a"}, title="Mine", bg_img=mean_img(image))
    assert "first" in str(report) and "Mine" in str(report)
    save_glm_to_bids(model, {"first": "a"}, out_dir="bids", prefix="sub-1")
    (saved,) = Path("bids").rglob("*contrast-first_stat-z_statmap.nii.gz")
    assert_same(nib.load(saved).get_fdata(), model.compute_contrast("a").get_fdata())

    effects = [model.compute_contrast("a", output_type="effect_size") for model in models]
    design = pd.DataFrame({"mean": np.ones(4)})
    of_maps = SecondLevelModel().fit(effects, design_matrix=design)
    of_models = SecondLevelModel().fit(models)
    expected = concat_imgs(effects).get_fdata().mean(axis=-1)
    for group, asked in ((of_maps, {}), (of_models, {"first_level_contrast": "a"})):
        mean = group.compute_contrast(output_type="effect_size", **asked).get_fdata()
        assert_same(mean[mean != 0], expected[mean != 0])


def test_a_member_of_a_study_is_known_in_memory_too():
    study = Study(3, delay=2)
    files = ["--bold", *study.bold, "--events", *study.events, "--no-report", "--nprocs", 1]
    succeed("learn", *files, "--method", "local", "--out", "learned")
    images, events = in_memory(study)
    study.bold, study.events = study.bold[:1], study.events[:1]
    model = FirstLevelModel(method="local", shape="learned/shape.json").fit(images[0], events[0])
    expected = study.z("--shape", "learned/shape.json", method="local")
    assert_same(model.compute_contrast("a").get_fdata(), expected)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"standardize": True}, "signal_scaling"),
        ({"target_affine": np.eye(3)}, "resample_img"),
        ({"signal_scaling": (0, 1)}, "Use 0"),
        ({"noise_model": "ar3"}, "spectral"),
        ({"high_pass": 128}, "hertz"),
        ({"hrf_model": "glover", "method": "local"}, "Leave one out"),
        ({"export": "spm"}, "init_first_level_wf"),
        ({"keep_z": 0.9, "method": "canonical"}, "keep_z needs method optimized"),
    ],
)
def test_arguments_that_are_refused(study, arguments, remedy):
    with pytest.raises(InputError, match=remedy):
        FirstLevelModel(**arguments).fit(*in_memory(study))


def test_bad_input_is_named(study):
    (image,), (events,) = in_memory(study)
    data, model = columns_of(image), FirstLevelModel(t_r=2)
    with pytest.raises(NotFittedError):
        model.compute_contrast("a")
    for arguments, cause in [
        ((data.T, events, np.ones((100, 1))), "transposed"),
        ((data[0], events), "volumes × locations"),
        (([image, image], events), "2 runs in run_imgs, and 1 in events"),
        ((image,), "Give events"),
        ((image, events.drop(columns="duration")), "<events 1> has no column 'duration'"),
        ((image, events, np.ones((99, 1))), "99 rows"),
        ((image, events, None, np.array([100])), "from 0 to 99"),
        ((data - data.mean(axis=0), events), "signal_scaling=False"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.fit(*arguments)
    with warnings.catch_warnings(action="error"):
        model.fit(image, events)
    for arguments, cause in [
        (("c",), "'c'"),
        ((np.eye(2), "t"), "one row"),
        ((np.ones(40),), "at most one weight"),
        ((np.zeros(2),), "all zero"),
        (("a", None, "beta"), "output_type"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.compute_contrast(*arguments)
    with pytest.raises(TypeError, match="Use t_r"):
        FirstLevelModel(tr=2)


def test_the_core_checks_its_input_too(study):
    design = build_design(Experiment.plain(study.conditions[0], 2.0, 100))
    with pytest.raises(InputError, match="transposed"):
        fit_glm(np.ones((30, 100), np.float32), design)
    with pytest.raises(InputError, match="F contrast"):
        statistics(Estimate(np.ones((5, 2)), np.ones((5, 2, 2)), 10), "t")


def test_the_library_imports_no_nipype():
    code = "import sys; from nipype_dmopt import FirstLevelModel; sys.exit('nipype' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_polynomial_drift_never_changes_which_confounds_count(study):
    (image,), (events,) = in_memory(study)
    table = write_tsv("confounds.tsv", {"csf": np.random.default_rng(0).normal(size=100)})
    with pytest.raises(InputError, match="DataFrame"):
        FirstLevelModel(drift_model="polynomial").fit(image, events, table)
    with pytest.raises(InputError, match="DataFrame"):
        model = FirstLevelModel(drift_model="polynomial", confound_columns=["csf"])
        model.fit(image, events, read_tsv(table))
