"""`dmopt group`, its interface and the BIDS app's group level, against SciPy on the fits' maps."""

from contextlib import chdir
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from nipype import Node
from scipy import ndimage, stats

from nipype_dmopt import GroupAnalysis
from nipype_dmopt.steps.simulate import write_image
from tests.datasets import flat_mesh, mesh_file, surface_file
from tests.helpers import (
    SHAPE,
    Study,
    assert_refused,
    assert_same,
    load,
    read_json,
    read_tsv,
    run,
    statmap,
    succeed,
    write_tsv,
)

SUBJECTS = [f"{number:02}" for number in range(1, 13)]
GROUPS = ["control"] * 7 + ["patient"] * 5
AGES = np.array([31, 45, 28, 52, 39, 47, 33, 26, 41, 36, 58, 30.0])
OBLIQUE = np.array([[2.9, 0.6, 0, -9], [-0.6, 2.9, 0.3, 5], [0, -0.3, 3, 1], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """Subjects × sessions. Patients respond thrice as much after. Subject 1 lacks a slab."""
    folders = []
    with chdir(tmp_path_factory.mktemp("fits")):
        for number, (subject, group) in enumerate(zip(SUBJECTS, GROUPS, strict=True)):
            for session in ("pre", "post"):
                size = 3 if (group, session) == ("patient", "post") else 1
                study = Study(seed=2 * number + (session == "post"), size=size)
                mask = np.ones(SHAPE, np.float32)
                mask[-1] = number > 0
                image = nib.load(study.bold[0])
                nib.Nifti1Image(image.get_fdata(), OBLIQUE, image.header).to_filename(study.bold[0])
                nib.Nifti1Image(mask, OBLIQUE).to_filename("mask.nii")
                folders.append(Path(f"sub-{subject}_{session}").absolute())
                study.fit("--mask", "mask.nii", "--contrast", "a", out=folders[-1])
    return np.reshape(folders, (12, 2))


def effects_of(fits):
    """With NaN outside each mask."""
    effects = [statmap(fit, "a", "effect") for fit in fits.ravel()]
    masks = [load(fit / "mask.nii.gz") > 0 for fit in fits.ravel()]
    return np.where(masks, effects, np.nan).reshape(*fits.shape, *SHAPE)


def two_by_two(fits, *flags, out="out"):
    design = "--groups", *np.repeat(GROUPS, 2), "--within", *["pre", "post"] * 12
    return ["group", *fits.ravel(), *design, "--out", out, *flags]


def result(term, name, out="out"):
    return load(f"{out}/contrast-a/{term}/{name}.nii.gz")


def welch(values):
    return stats.ttest_ind(values[7:], values[:7], equal_var=False, nan_policy="omit")


def test_one_sample_with_the_false_discovery_rate(fits):
    said = succeed("group", *fits[:, 0], "--out", "out", "--no-report")
    effects = effects_of(fits)[:, 0]
    student = stats.ttest_1samp(effects, 0, nan_policy="omit")
    assert_same(result("mean", "effect"), np.nanmean(effects, axis=0))
    assert_same(
        result("mean", "z"), np.sign(student.statistic) * stats.norm.isf(student.pvalue / 2), 1e-3
    )
    assert_same(
        result("mean", "corrected_p").ravel(), stats.false_discovery_control(student.pvalue.ravel())
    )
    assert (load("out/coverage.nii.gz") == np.isfinite(effects).sum(axis=0)).all()
    assert "'01' (83%)" in said.err


def test_groups_sessions_and_their_interaction(fits):
    said = succeed(*two_by_two(fits, "--correction", "cluster"))
    effects = effects_of(fits)
    changes = effects[:, 1] - effects[:, 0]
    assert_same(result("groups", "t"), welch(effects.mean(axis=1)).statistic, 1e-3)
    assert_same(result("interaction", "t"), welch(changes).statistic, 1e-3)
    assert_same(result("within", "effect"), (np.nanmean(changes[:7], 0) + changes[7:].mean(0)) / 2)
    assert result("interaction", "effect")[:3].mean() == pytest.approx(8, rel=0.1)

    passes = result("interaction", "corrected_p") <= 0.05
    assert passes[:3].mean() > 0.5 and passes[3:].sum() < 3
    table = read_tsv("out/contrast-a/interaction/clusters.tsv").dropna(subset="size")
    assert table["size"].sum() == passes.sum() and len(table) == ndimage.label(passes)[1]
    z = result("interaction", "z")
    peak = nib.affines.apply_affine(OBLIQUE, np.unravel_index(z.argmax(), SHAPE))
    assert_same(table[["x", "y", "z"]].iloc[0], peak, 0.01)
    assert table.corrected_p[0] == pytest.approx(result("interaction", "corrected_p").min())

    assert "timing can cause this" in said.err and "dmopt compare --test" in said.err
    methods = Path("out/methods.txt").read_text()
    for words in (
        "7 in the group control and 5 in the group patient",
        "pre and post",
        "Bullmore, ",
    ):
        assert words in methods
    page = Path("out/report.html").read_text()
    assert "could not be" not in page and "first subject" not in page
    figures = sorted(Path("out/figures").glob("*.svg"))
    assert len(figures) == page.count("data:image/png") > 4
    assert any(
        "% if sustained" in "".join(ElementTree.parse(f).getroot().itertext()) for f in figures
    )


def test_covariates_and_pooled_variances(fits):
    table = {"participant_id": SUBJECTS[::-1], "age": AGES[::-1], "site": list("xyz") * 4}
    flags = "--covariates", write_tsv("c.tsv", table), "--out", "out", "--no-report"
    succeed("group", *fits[:, 1], *flags, "--covariate-columns", "age")
    values = effects_of(fits)[:, 1, 0, 0, 0]
    line = stats.linregress(AGES, values)
    assert_same(result("age", "effect")[0, 0, 0], line.slope)
    assert_same(result("age", "p")[0, 0, 0], line.pvalue)

    succeed("group", *fits[:, 1], *flags, "--covariate-columns", "site")
    assert not Path("out/contrast-a/age").exists() and result("site", "effect").shape == (*SHAPE, 2)
    assert_same(result("site", "p")[0, 0, 0], stats.f_oneway(*values.reshape(4, 3).T).pvalue)

    succeed("group", *fits[:, 1], "--groups", *GROUPS, "--group-variances", "equal", *flags[2:])
    assert_same(result("groups", "p")[0, 0, 0], stats.ttest_ind(values[7:], values[:7]).pvalue)


def test_regions_and_spheres_need_no_refit(fits):
    labels = np.repeat([1, 0, 2], 2)[:, None, None] * np.ones(SHAPE)
    nib.Nifti1Image(labels, OBLIQUE).to_filename("atlas.nii")
    write_tsv("atlas.tsv", {"index": [1, 2], "name": ["front", "back"]})
    succeed(*two_by_two(fits, "--regions", "atlas.nii", "--no-report"))
    table, effects = (
        read_tsv("out/regions.tsv").set_index(["region", "subject", "session"]),
        effects_of(fits),
    )
    assert len(table) == 48 and set(table.group) == set(GROUPS)
    assert_same(table.effect["back", 1, "post"], effects[0, 1, 4].mean())
    assert_same(table.effect["front", 9, "pre"], effects[8, 0, :2].mean())
    tests = read_tsv("out/region_tests.tsv").set_index(["region", "term"])
    changes = (effects[:, 1] - effects[:, 0])[:, :2].mean(axis=(1, 2, 3))
    assert_same(tests.t["front", "interaction"], welch(changes).statistic)

    x, y, z = nib.affines.apply_affine(OBLIQUE, [1, 2, 1])
    spheres = write_tsv(
        "s.tsv", {"name": ["v1", "far"], "x": [x, 90], "y": y, "z": z, "radius": 3.5}
    )
    assert "leaves out 'far'" in succeed(*two_by_two(fits, "--regions", spheres, "--no-report")).err
    ball = np.sum(np.abs(np.indices(SHAPE).T - [1, 2, 1]), axis=-1).T <= 1
    assert_same(read_tsv("out/regions.tsv").effect, effects[:, :, ball].mean(axis=2).ravel())


def test_the_interface_equals_the_command_and_takes_an_anatomical_image(fits):
    succeed("group", *fits[:, 0], "--correction", "tfce", "--permutations", 99, "--out", "out")
    ramp = np.indices((40, 40, 40))[0] + 1.0
    anatomy = write_image(Path("t1.nii.gz"), ramp, voxel=1.5)
    summaries = [str(fit / "summary.json") for fit in fits[:, 0]]
    test = GroupAnalysis(fits=summaries, correction="tfce", permutations=99, anatomical=anatomy)
    outputs = Node(test, "group", base_dir=Path.cwd()).run().outputs
    assert outputs.terms == ["contrast-a/mean"] and Path(outputs.report).exists()
    assert_same(load(outputs.corrected_p_maps[0]), result("mean", "corrected_p"))
    x = nib.affines.apply_affine(OBLIQUE, np.moveaxis(np.indices(SHAPE), 0, -1))[..., 0]
    assert_same(load(Path(outputs.report).with_name("background.nii.gz")), x / 1.5 + 21, 1e-3)


def test_a_subject_without_a_session_is_left_out_and_named(fits):
    levels = (["pre", "post"] * 12)[1:]
    said = succeed("group", *fits.ravel()[1:], "--within", *levels, "--out", "out", "--no-report")
    effects = effects_of(fits)[1:]
    assert "Left out subject '01'" in said.err and "pre − post" in said.out
    assert_same(
        result("within", "t"), stats.ttest_rel(effects[:, 0], effects[:, 1]).statistic, 1e-3
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--groups a b", "12 folders but 2 groups"),
        ("--within" + " x" * 12, "only 'x'"),
        ("--within" + " x y" * 6, "use --groups"),
        ("--permutations 99", "needs --correction max or"),
        ("--correction max --cluster-threshold 0.01", "needs --correction cluster"),
        ("--correction max --subjects" + " a b c" * 4, "too few subjects"),
        ("--group-variances equal", "needs --groups"),
        ("--covariates mean.tsv", "Rename the covariate"),
        ("--regions mean.tsv", "Spheres need x, y and z"),
    ],
)
def test_refusals(fits, flags, words):
    write_tsv("mean.tsv", {"participant_id": SUBJECTS, "mean": AGES})
    assert_refused(run("group", *fits[:, 0], *flags.split(), "--out", "out"), words)
    assert not Path("out").exists()


def test_wrong_folders_are_refused(fits):
    assert_refused(run("group", fits[0, 0], ".", "--out", "out"), "no results of 'dmopt fit'")
    assert_refused(run("group", *fits[:, 0], fits[0, 0], "--out", "out"), "given twice")
    assert_refused(run("group", *fits[:, 0], "--out", fits[0, 1]), "results of 'dmopt fit'")


@pytest.mark.parametrize("kind", ["func.gii", "dtseries.nii", "tsv"])
def test_surfaces_and_regions(kind):
    for number in range(7):
        study = Study(seed=number, size=2)
        series = study.data[0].reshape(-1, study.data[0].shape[3]).T
        path = Path(f"hemi-L_bold.{kind}").absolute()
        if kind == "tsv":
            write_tsv(path, {f"r{index}": column for index, column in enumerate(series.T)})
        else:
            surface_file(series, path)
        study.bold = [path]
        study.fit("--tr", 2, out=f"fit{number}")
    command = ["group", *(f"fit{number}" for number in range(7)), "--out", "out", "--correction"]
    assert_refused(run(*command, "cluster"), "--correction max" if kind == "tsv" else "--surface")
    if kind == "tsv":
        succeed(*command, "max")
        assert len(read_tsv("out/regions.tsv")) == 7 * 2 * 120
    else:
        mesh = mesh_file(flat_mesh(12 if kind == "func.gii" else 24, 10), "L.surf.gii")
        succeed(*command, "tfce", "--surface", mesh)
        assert read_tsv("out/contrast-a/mean/clusters.tsv").corrected_p.min() == pytest.approx(
            1 / 64, 1e-3
        )
    assert 58 <= read_json("out/summary.json")["terms"][0]["survivors"] <= 66
    assert "could not be" not in Path("out/report.html").read_text()


def two_sessions(dataset, events=None):
    """Of eight subjects, the last four respond twice as much at the second session."""
    for number, subject in enumerate(SUBJECTS[:8]):
        for session in "12":
            size = 2 if session == "2" and number > 3 else 1
            dataset.add(f"sub-{subject}_ses-{session}_task-x", events, size=size)
    table = {"participant_id": [f"sub-{s}" for s in SUBJECTS[:8]], "group": list("ccccpppp")}
    write_tsv(dataset.raw / "participants.tsv", table | {"age": AGES[:8]})


def session_effects(label="a"):
    name = "results/sub-{0}/sub-{0}_ses-{1}_task-x_space-MNI305_"
    name += "contrast-{2}_stat-effect_statmap.nii.gz"
    return np.array(
        [[load(name.format(s, session, label)) for session in "12"] for s in SUBJECTS[:8]]
    )


@pytest.mark.parametrize("sessions", ["pooled", "apart"])
def test_the_bids_app_needs_no_model_for_groups_and_sessions(dataset, sessions):
    two_sessions(dataset)
    succeed(*dataset.command("--sessions", sessions, "--contrast", "a"))
    flags = "--groups", "group", "--within", "session", "--correction", "max", "--no-report"
    succeed("bids", dataset.raw, "results", "group", *flags)
    out, changes = (
        "results/group/task-x_space-MNI305_effects-byGroup-withinSession",
        np.diff(session_effects(), axis=1)[:, 0],
    )
    assert_same(
        result("interaction", "t", out), stats.ttest_ind(changes[4:], changes[:4]).statistic, 1e-3
    )
    assert read_json(f"{out}/summary.json")["permutations"] == 128
    if sessions == "pooled":
        succeed("bids", dataset.raw, "results", "group", "--test", "a", *flags)
        tested = out.replace("effects", "responses") + "/test-a"
        assert load(f"{tested}/difference_amplitude.nii.gz")[:3].mean() == pytest.approx(
            4 * 0.21, rel=0.2
        )


def test_drug_against_placebo_in_a_crossover(dataset):
    two_sessions(dataset, events=False)
    for number, subject in enumerate(SUBJECTS[:8]):
        (folder := dataset.raw / f"sub-{subject}").mkdir(exist_ok=True)
        order = ["drug", "placebo"][:: 1 if number % 2 else -1]
        write_tsv(
            folder / f"sub-{subject}_sessions.tsv",
            {"session_id": ["ses-1", "ses-2"], "given": order},
        )
    succeed(*dataset.command("--infusion", 60, 40))
    succeed("bids", dataset.raw, "results", "group", "--within", "given", "placebo", "drug")
    changes = (
        np.diff(session_effects("infusion"), axis=1)[:, 0]
        * np.tile([1, -1], 4)[:, None, None, None]
    )
    out = "results/group/task-x_space-MNI305_effects-withinGiven"
    assert_same(load(f"{out}/contrast-infusion/within/effect.nii.gz"), changes.mean(axis=0))
    assert "The infusion was modelled" in Path(out, "methods.txt").read_text()


def test_compare_tests_a_change_within_subjects_by_clusters():
    before, after = Study(8, size=5), Study(8, size=5, delay=2, seed=1, folder="after")
    files = "--bold", *before.bold, *after.bold, "--events", *before.events, *after.events
    command = (
        "compare",
        *files,
        "--test",
        "a",
        "--within",
        *["pre"] * 8,
        *["post"] * 8,
        "--out",
        "out",
    )
    assert_refused(run(*command), "Give --subjects")
    said = succeed(*command, "--subjects", *SUBJECTS[:8] * 2, "--correction", "cluster")
    assert (
        "the response changes" in said.out
        and "later" in said.out
        and "post against pre" in said.out
    )
    passes = load("out/test-a/corrected_p.nii.gz") <= 0.05
    assert passes[:3].mean() > 0.9 and passes[3:].sum() < 3
    assert np.nanmedian(load("out/test-a/difference_rise_time.nii.gz")[:3]) == pytest.approx(
        2, abs=0.3
    )
    p = load("out/test-a/p.nii.gz").ravel()
    assert_same(load("out/test-a/fdr_p.nii.gz").ravel(), stats.false_discovery_control(p))
    assert list(Path("out/figures").glob("tests_*.svg"))
