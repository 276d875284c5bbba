"""Into and out of Nipype, FSL and SPM pipelines."""

import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from fsl.data import featanalysis
from fsl.data.featimage import FEATImage
from nipype import IdentityInterface, JoinNode, Node, Workflow
from nipype.algorithms.modelgen import SpecifyModel
from nipype.interfaces import fsl, spm
from nipype.interfaces.base import Bunch
from scipy.io import savemat

from nipype_dmopt import InputError
from nipype_dmopt.io.fsl.vest import read_vest
from nipype_dmopt.steps.simulate import write_events
from nipype_dmopt.workflows import init_first_level_wf
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    need,
    prepare,
    read_tsv,
    statmap,
    succeed,
    write_image,
    write_tsv,
)

A_MINUS_B = ("a>b", "T", ["a", "b"], [1, -1])


def bunch(conditions, **more):
    return Bunch(
        conditions=[c.name for c in conditions],
        onsets=[c.onsets.tolist() for c in conditions],
        durations=[[1.0]] * len(conditions),
        **more,
    )


def outputs_of(first_level, before=(), **inputs):
    """Run it inside a user's workflow, and collect what its outputnode passes on."""
    names = first_level.get_node("outputnode").inputs.copyable_trait_names()
    source = Node(IdentityInterface(["once"]), "source", iterables=("once", [1]))
    sink = JoinNode(IdentityInterface(["once", *names], False), "sink", "source", ["once"])
    first_level.get_node("inputnode").inputs.trait_set(**inputs)
    outer = Workflow("outer", base_dir=Path("work").absolute())
    outer.connect(
        [
            (source, sink, [("once", "once")]),
            (first_level, sink, [(f"outputnode.{n}", n) for n in names]),
            *before,
        ]
    )
    return next(node for node in outer.run().nodes if node.name == "sink").result.outputs


def test_every_way_to_describe_an_experiment_gives_the_same_maps():
    study = Study(runs=2)
    expected = study.z("--contrast", "d=a-b", label="d", method="optimized")
    flags, mats = [], []
    for number, conditions in enumerate(study.conditions):
        flags.append("--events")
        for c in conditions:
            np.savetxt(
                f"{number}{c.name}.txt", np.column_stack([c.onsets, c.durations, c.amplitudes])
            )
            flags.append(f"{c.name}={number}{c.name}.txt")
        cells = {
            key: np.array([*values, None], object)[:-1]
            for key, values in {
                "names": "ab",
                "onsets": [c.onsets / 2 for c in conditions],
                "durations": [0.5, 0.5],
            }.items()
        }
        savemat(f"{number}.mat", cells)
        mats.append(f"{number}.mat")
    for given in (flags, ["--events", *mats, "--time-units", "scans"]):
        succeed(
            "fit",
            "--bold",
            *study.bold,
            *given,
            "--contrast",
            "d=a-b",
            "--out",
            "other",
            "--no-report",
        )
        assert_same(statmap("other", "d"), expected)
    info = [bunch(conditions) for conditions in study.conditions]
    direct = outputs_of(
        init_first_level_wf(report=False),
        bold_files=study.bold,
        subject_info=info,
        contrasts=[A_MINUS_B],
    )
    assert_same(load(direct.zstats[0]), expected)
    specify = Node(
        SpecifyModel(
            subject_info=info,
            functional_runs=study.bold,
            input_units="secs",
            time_repetition=2.0,
            high_pass_filter_cutoff=128,
        ),
        "specify",
    )
    ours = init_first_level_wf(report=False)
    assert_same(
        load(
            outputs_of(
                ours,
                [(specify, ours, [("session_info", "inputnode.session_info")])],
                contrasts=[A_MINUS_B],
            ).zstats[0]
        ),
        expected,
    )


def test_modulators_motion_and_outliers_in_a_bunch_equal_those_in_tables(study):
    rng, (a, b) = np.random.default_rng(0), study.conditions[0]
    rating = rng.normal(size=len(a.onsets))
    size = rng.uniform(1, 2, len(b.onsets))
    motion = rng.normal(size=(100, 6))
    table = {
        "onset": [*a.onsets, *b.onsets],
        "duration": 1,
        "trial_type": ["a"] * len(rating) + ["b"] * len(size),
        "amplitude": [*rating * 0 + 1, *size],
        **{
            name: [*v, *size * np.nan]
            for name, v in {"minutes": a.onsets / 60, "r": rating, "r2": rating**2}.items()
        },
    }
    write_tsv(study.events[0], table)
    confounds = write_tsv(
        "c.tsv", {**dict(zip("uvwxyz", motion.T, strict=True)), "spike": 1 * (np.arange(100) == 30)}
    )
    expected = study.z(
        "--modulators",
        "minutes",
        "r",
        "r2",
        "--confounds",
        confounds,
        "--contrast",
        "d=a_x_r+a_x_minutes-b",
        label="d",
    )
    np.savetxt("rp.txt", motion)
    Path("outliers.txt").write_text("30\n")
    info = bunch(
        [a, b],
        amplitudes=[[1] * len(rating), size.tolist()],
        tmod=[1, 0],
        pmod=[Bunch(name=["r"], param=[rating.tolist()], poly=[2]), None],
    )
    files = {"realignment_parameters": "rp.txt", "outlier_files": "outliers.txt"}
    contrasts = [("d", "T", ["axr^1", "axtime^1", "b"], [1, 1, -1])]
    outputs = outputs_of(
        init_first_level_wf(method="canonical", report=False),
        bold_files=study.bold,
        subject_info=info,
        contrasts=contrasts,
        **files,
    )
    assert_same(load(outputs.zstats[0]), expected)
    session = (
        SpecifyModel(
            subject_info=[info],
            functional_runs=study.bold,
            input_units="secs",
            time_repetition=2.0,
            high_pass_filter_cutoff=128,
            **files,
        )
        .run()
        .outputs.session_info
    )
    outputs = outputs_of(
        init_first_level_wf(method="canonical", report=False),
        session_info=session,
        contrasts=contrasts,
    )
    assert_same(load(outputs.zstats[0]), expected)


def test_outputs_have_each_tools_units_and_fit_its_traits():
    study, a, b = Study(runs=2), ("a", "T", ["a"], [1]), ("b", "T", ["b"], [1])
    mask = write_image(Path("mask.nii"), np.arange(120).reshape(SHAPE) > 4)
    contrasts = [a, ("any", "F", [a, b]), ("change", "T", ["a"], [1], [1, -1])]
    outputs = outputs_of(
        init_first_level_wf(out_dir="out", report=False, run_weights="precision"),
        bold_files=study.bold,
        events_files=study.events,
        mask_files=mask,
        contrasts=contrasts,
    )
    effect, con = statmap("out", "a", "effect"), nib.load(outputs.con_images[0])
    assert_same(load(outputs.copes[0]), 100 * effect)
    assert_same(load(outputs.varcopes[0]), 1e4 * statmap("out", "a", "variance"))
    assert_same(load(outputs.zfstats[0]), statmap("out", "any"))
    assert_same(con.get_fdata(), np.where(load(mask) > 0, effect, np.nan))
    for stat, sign in (("effect", -1), ("variance", 1)):
        assert_same(
            statmap("out", "change", stat),
            statmap("out/run-1", "a", stat) + sign * statmap("out/run-2", "a", stat),
        )
    assert [Path(p).name for p in outputs.copes + outputs.con_images] == [
        "cope1.nii.gz",
        "cope2.nii.gz",
        "con_0001.nii",
        "con_0003.nii",
    ]
    assert [Path(p).name for p in outputs.con_and_ess_images] == [
        "con_0001.nii",
        "ess_0002.nii",
        "con_0003.nii",
    ]
    assert outputs.spmT_and_F_images[1] == outputs.spmF_images[0]
    dof = sum(100 - read_tsv(path).shape[1] for path in outputs.design_files)
    assert dof / 2 < int(Path(outputs.dof_file).read_text()) <= dof  # the least of any contrast
    assert con.get_data_dtype() == np.float32
    description = nib.load(outputs.spmT_images[0]).header["descrip"].item().decode()
    assert description == f"SPM{{T_[{dof}.0]}} - contrast 1: a"
    assert (
        "cope1.nii.gz"
        in fsl.Merge(in_files=outputs.copes, dimension="t", output_type="NIFTI_GZ").cmdline
    )
    flame = fsl.FLAMEO(
        cope_file=outputs.copes[0], var_cope_file=outputs.varcopes[0], mask_file=outputs.mask_file
    )
    assert flame.inputs.cope_file == outputs.copes[0]
    assert (
        spm.OneSampleTTestDesign(in_files=outputs.con_images).inputs.in_files == outputs.con_images
    )


@pytest.mark.parametrize("method", ["canonical", "optimized", "adaptive", "hybrid"])
def test_fslpy_reads_our_feat_folders(method):
    study = Study(runs=2, delay=2.0, size=2)
    study.fit(
        "--export",
        "feat",
        "spm",
        "--dummy-scans",
        1,
        "--contrast",
        "first=a",
        "d=a-b",
        "any=a;b",
        method=method,
    )
    folder = Path("out/run-2.feat").absolute()
    design = read_tsv("out/run-2/design.tsv").drop(columns="constant")
    image = FEATImage(str(folder))
    assert image.contrastNames() == ["first", "d", "any row 2"]
    assert_same(image.getDesign(), design - design.mean())
    assert_same(image.getCOPE(1)[:], 100 * statmap("out/run-2", "d", "effect"), 1e-3)
    assert_same(image.getPE(0)[:] - image.getPE(1)[:], image.getCOPE(1)[:], 1e-3)
    assert_same(load(folder / "stats/zfstat1.nii.gz"), statmap("out/run-2", "any"))
    assert np.ravel(featanalysis.loadFTests(str(folder))).tolist() == [1, 0, 1]
    assert (load(folder / "mean_func.nii.gz") == 10_000).all()
    assert (folder / "filtered_func_data.nii.gz").resolve() == study.bold[1].resolve()
    assert (np.loadtxt(folder / "reg/example_func2standard.mat") == np.eye(4)).all()
    assert_same(load("out/spm/con_0002.nii"), statmap("out", "d", "effect"))
    stored = np.array(
        (folder / "design.con").read_text().split("/RequiredEffect")[1].split()[:3], float
    )
    succeed(
        "plan",
        "--design",
        folder / "design.mat",
        "--convention",
        "feat",
        "--out",
        "plan",
        "--no-report",
    )
    np.testing.assert_allclose(
        read_tsv("plan/required_effects.tsv").required_effect, stored, rtol=0.01
    )


def test_names_stay_text_in_tcl_and_tables():
    need(shutil.which("tclsh"), "tclsh")
    names = ['[exec ls] $x "y"', "=1+1\\{"]
    Study(names=names).fit("--export", "feat")
    script = (
        "source out/run-1.feat/design.fsf; puts $fmri(evtitle1); puts $fmri(evtitle2); puts "
        "$fmri(conname_real.2)"
    )
    done = subprocess.run(["tclsh"], input=script, capture_output=True, text=True)
    assert done.stdout.splitlines() == [names[1], names[0], names[0]]
    assert Path("out/run-1/design.tsv").read_text().startswith("'=1+1")


@pytest.mark.parametrize(
    ("contrast", "cause"),
    [
        (("x", "T", ["a", "typo"], [1, 0]), "no run has 'typo'"),
        (("x", "T", ["a", "b"], [1]), "1 weights for 2"),
        (("x", "T", ["a"], [1], [1, 1]), "one session weight"),
        (("x", "Q", ["a"], [1]), "malformed"),
    ],
)
def test_bad_contrast_tuples(study, contrast, cause):
    with pytest.raises(InputError, match=cause):
        prepare({"bold_files": study.bold, "events_files": study.events, "contrasts": [contrast]})


def test_ess_is_the_extra_sum_of_squares(study):
    study.fit(
        "--contrast", "any=a;b", "--export", "spm", "--noise-model", "ols", "--scaling", "none"
    )
    design, data = read_tsv("out/run-1/design.tsv").to_numpy(), study.data[0].reshape(120, -1).T
    extra = np.linalg.lstsq(design[:, 2:], data)[1] - np.linalg.lstsq(design, data)[1]
    assert_same(load("out/spm/ess_0001.nii").ravel(), extra, 1e-2)


def test_the_fsf_has_what_feat_model_needs_and_a_missing_contrast_keeps_its_height():
    study = Study(runs=3)
    write_events(study.events[0], study.conditions[0][1:])
    assert "Leave it out of FLAME" in study.fit("--export", "feat")
    heights = [read_vest(f"out/run-{n}.feat/design.con").heights()[1] for n in (1, 2, 3)]
    assert heights[0] == pytest.approx(np.mean(heights[1:]))
    folder = Path("out/run-2.feat")
    settings = featanalysis.loadSettings(str(folder))
    matrix = read_vest(folder / "design.mat").matrix
    count = matrix.shape[1]
    assert {"templp_yn", "ortho1.0", f"ortho{count}.{count}"} <= set(settings)
    assert_same(
        np.transpose([np.loadtxt(folder / settings[f"custom{i + 1}"]) for i in range(count)]),
        matrix,
        1e-8,
    )
