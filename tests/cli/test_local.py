"""A response for each location: the commands, the interface, the workflow and the BIDS app."""

import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks.common import read_warnings
from nipype_dmopt import AdaptiveSPM
from nipype_dmopt.io.images.bold import read_map
from nipype_dmopt.io.stored.local import ResponseFile
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.workflows import init_study_shape_wf
from tests.datasets import surface_file, z_of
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
    write_bold,
    write_image,
    write_tsv,
)

# The three responding planes are early, on time and late.
DELAYS = np.repeat([-2.1, 0.0, 1.9, 0, 0, 0], 20)
QUICK = ("--no-report", "--nprocs", 1)


def subjects(count=4, **how):
    return Study(count, **{"delay": DELAYS, "size": 2} | how)


def learn(study, *flags, out="shape", quick=QUICK):
    files = ["--bold", *study.bold, "--events", *study.events]
    succeed("learn", "--method", "local", *files, "--out", out, *quick, *flags)
    return Path(out, "shape.json")


def fit(bold, events, *flags, quick=QUICK, command="fit"):
    files = ["--bold", bold, "--events", events, "--out", "out"]
    return succeed(command, "--method", "local", *files, *quick, *flags)


def by_plane(values):
    return values.reshape(6, -1).mean(axis=1)


def assert_right(effects):
    np.testing.assert_allclose(by_plane(effects), [8, 8, 8, 0, 0, 0], atol=0.7)


def test_a_study_its_maps_and_a_late_newcomer():
    study = subjects()
    shape = learn(study, quick=("--nprocs", 1))
    peaks, widths = (load(f"shape/stat-{name}_statmap.nii.gz") for name in ("timeToPeak", "width"))
    assert by_plane(peaks)[:3] == pytest.approx([2.9, 5.0, 6.9], abs=0.15)
    assert by_plane(widths)[:3] == pytest.approx([5.26] * 3, abs=0.3)
    uncertainty = by_plane(load("shape/stat-timeToPeakSD_statmap.nii.gz"))
    assert uncertainty[:3].max() < 0.3 < 1 < uncertainty[3:].min()
    assert not read_json(shape)["warnings"]

    fit(study.bold[1], study.events[1], "--shape", shape, quick=("--nprocs", 1))
    assert_right(statmap("out", "a", "effect"))
    assert not read_warnings("out")
    pages = {"shape": "Time to peak: uncertainty", "out": "The response at the peak"}
    for folder, figure in pages.items():
        page = Path(folder, "report.html").read_text()
        assert figure in page and "could not be" not in page

    newcomer = subjects(1, delay=DELAYS + 1.4, seed=5, folder="new")
    fit(
        newcomer.bold[0],
        newcomer.events[0],
        "--shape",
        shutil.move("shape", "moved") + "/shape.json",
    )
    assert read_json("out/shape.json")["offset"] == pytest.approx(1.4, abs=0.2)
    assert_right(statmap("out", "a", "effect"))


@pytest.mark.parametrize("groups", [(), ("--groups", *"xxyy")], ids=["alike", "groups"])
def test_replacing_a_subject_changes_nothing_that_serves_them_but_their_delay(groups):
    study = subjects(size=0.7)

    def responses():
        members = read_json(learn(study, *groups))["study"]["subjects"]
        file = ResponseFile("shape/shape_responses.npz")
        return [file.at(member["held_out"], np.arange(120)) for member in members[:2]]

    before = responses()
    other = simulate_run(
        np.random.default_rng(9), study.conditions[0], 2.0, 100, np.full((2, 120), -40.0), 3.0
    )
    write_bold(study.bold[0], other, SHAPE)
    after = responses()
    np.testing.assert_array_equal(after[0], before[0])
    assert np.abs(after[1] - before[1]).max() > 0.05


def test_a_location_is_learned_from_the_subjects_who_have_it():
    study, masks = subjects(), []
    for number in range(4):
        inside = np.ones(SHAPE)
        inside[number % 3, :3] = inside[2, 4] = 0
        masks.append(write_image(Path(f"mask{number}.nii"), inside))
    fit(study.bold[0], study.events[0], "--shape", learn(study, "--mask", *masks))
    effects = statmap("out", "a", "effect")
    assert by_plane(effects[:, :4])[:3] == pytest.approx([8] * 3, rel=0.1)
    assert effects[2, 4].mean() < 7  # no one had these, so they get the typical response


@pytest.mark.parametrize("kind", ["func.gii", "dtseries.nii", "tsv", "atlas"])
def test_surfaces_and_regions(kind):
    study, flags = subjects(3), ["--tr", 2]
    series = [data.reshape(120, -1).T for data in study.data]
    if kind == "tsv":
        names = [f"r{index}" for index in range(120)]
        tables = (dict(zip(names, values.T, strict=True)) for values in series)
        study.bold = [write_tsv(f"s{n}.tsv", table) for n, table in enumerate(tables)]
    elif kind == "atlas":
        flags += ["--atlas", write_image(Path("atlas.nii"), 1 + np.indices(SHAPE)[0])]
    else:
        study.bold = [surface_file(values, f"s{n}.{kind}") for n, values in enumerate(series)]
    shape = learn(study, *flags, quick=("--nprocs", 1))
    assert "could not" not in Path("shape/report.html").read_text()
    fit(study.bold[0], study.events[0], "--shape", shape, *flags)
    extension = read_json("out/summary.json")["extension"]
    assert_right(read_map(f"out/contrast-a_stat-effect_statmap{extension}")[0])


def test_f_tests_modulators_and_the_outputs_for_fsl_and_spm():
    study = subjects(2)
    for events in study.events:
        table = read_tsv(events)
        write_tsv(events, table.assign(m=np.random.default_rng(0).normal(size=len(table))))
    flags = ["--modulators", "a:m", "--contrast", "a", "a_x_m", "any=a;b", "--write-covariance"]
    study.fit(*flags, "--export", "feat", "spm", method="local")
    assert_right(statmap("out", "a", "effect"))
    assert np.abs(by_plane(statmap("out", "aXM", "effect"))).max() < 0.5
    assert by_plane(statmap("out", "any"))[:3].min() > 8 > 0.7 > statmap("out", "any")[3:].mean()
    assert_same(load("out/spm/con_0001.nii"), statmap("out", "a", "effect"))
    stats = Path("out/run-2.feat/stats")
    for name, stat, scale in (("cope1", "effect", 100), ("varcope1", "variance", 100**2)):
        assert_same(load(stats / f"{name}.nii.gz"), scale * statmap("out/run-2", "a", stat), 1e-3)
    assert_same(load(stats / "pe1.nii.gz"), load(stats / "cope1.nii.gz"), 1e-3)
    assert_same(load(stats / "zfstat1.nii.gz"), statmap("out/run-2", "any"), 1e-3)


def test_single_trials():
    study = subjects()
    fit(study.bold[0], study.events[0], "--shape", learn(study), command="trials")
    is_a = read_tsv("out/run-1/trials.tsv").condition == "a"
    planes = by_plane(np.nanmean(load("out/run-1/trials.nii.gz")[..., is_a], axis=3))
    assert planes[:3] == pytest.approx([planes[1]] * 3, rel=0.1)
    assert planes[1] == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize("runs", [1, 3])
def test_one_subject_learns_from_their_other_data(runs):
    study = subjects(runs, volumes=200 // runs)
    study.fit(method="local")
    assert_right(statmap("out", "a", "effect"))
    assert by_plane(load("out/stat-timeToPeak_statmap.nii.gz"))[2] == pytest.approx(6.9, abs=0.3)
    shutil.move("out", "learned")
    study.refuses("these very runs", flags=["--shape", "learned/shape.json"], method="local")


@pytest.mark.parametrize("runs", [1, 2])
def test_a_run_or_quarter_has_no_say_in_its_own_responses(runs):
    """A lone run's quarters still share a noise model, so there the responses move a little."""
    study = subjects(runs, volumes=200, size=1)

    def responses():
        files = {"bold_files": study.bold, "events_files": study.events}
        outputs = AdaptiveSPM(**files, method="local", fit_maps=False).run().outputs
        file = ResponseFile(read_json(outputs.run_shapes[0])["local"]["path"])
        return [file.at(number, np.arange(120)).astype(float) for number in (0, 1)]

    before, replaced = responses(), 50 if runs == 1 else 200
    sizes = np.full((2, 120), 5.0)
    other = simulate_run(np.random.default_rng(9), study.conditions[0], 2.0, 200, sizes, 3.5)
    data = np.vstack([other.data[:replaced], study.data[0].reshape(120, -1).T[replaced:]])
    write_bold(study.bold[0], replace(other, data=data), SHAPE)
    moved, others = (np.abs(a - b).mean() for a, b in zip(responses(), before, strict=True))
    assert moved <= (0.25 * others if runs == 1 else 0) and others > 0.005


def test_subjects_who_share_no_space_get_one_shape_and_are_told():
    study = subjects(3, delay=2.0)
    write_image(study.bold[2], study.data[2][:5], 2.0)
    shape = learn(study)
    assert "share no space" in read_json(shape)["warnings"][0]
    assert "one shape for all" in fit(study.bold[0], study.events[0], "--shape", shape).err
    assert_right(statmap("out", "a", "effect"))


def test_refusals():
    study = subjects(2)
    shape, other = learn(study), Study(seed=3, folder="other")
    image = nib.load(other.bold[0])
    nib.Nifti1Image(image.get_fdata(), image.affine + np.eye(4, k=3), image.header).to_filename(
        other.bold[0]
    )
    other.refuses("were learned on", "--method adaptive", flags=["--shape", shape], method="local")
    other.fit("--shape", shape, method="adaptive")
    study.refuses("needs --method adaptive", flags=["--shape-length", 20], method="local")
    command = ["learn", "--bold", *study.bold, "--events", *study.events, "--out", "refused"]
    assert_refused(run(*command, "--method", "local", "--shape-length", 20), "--method adaptive")
    study.bold, study.events = study.bold[:1], study.events[:1]
    with open("shape/shape_responses.npz", "ab") as file:
        file.write(b"0")
    study.refuses("damaged", flags=["--shape", shape], method="local")
    Path("shape/shape_responses.npz").unlink()
    study.refuses("needs shape_responses.npz", flags=["--shape", shape], method="local")


def test_the_interface_and_the_workflow_agree():
    study = subjects(3)
    files = {"bold_files": study.bold, "events_files": study.events, "subjects": list("abc")}
    alone = AdaptiveSPM(**files, method="local", contrasts=["a"]).run().outputs
    assert_right(load(alone.effect_maps[1]))
    workflow = init_study_shape_wf(method="local", out_dir="out", report=False)
    workflow.base_dir = "work"
    workflow.inputs.inputnode.trait_set(**files, contrasts=["a"])
    workflow.run()
    assert_same(statmap("out/sub-b", "a", "effect"), load(alone.effect_maps[1]))
    assert {Path(path).name for path in alone.local_files} < {p.name for p in Path("out").iterdir()}


def app(dataset, *flags, **how):
    command = dataset.command("--learn-from", "study", *flags, **how)
    del command[command.index("--method") : command.index("--method") + 2]
    return command


def test_the_bids_app_in_one_command_and_as_an_array(dataset):
    for number, late in enumerate((-0.8, 0, 0, 0.9), 1):
        dataset.add(f"sub-0{number}_task-x", delay=DELAYS + late, size=2)
    prefix = "sub-04_task-x_space-MNI305"
    succeed(*app(dataset))
    assert_right(z_of(prefix, stat="effect"))
    assert read_json(f"results/sub-04/{prefix}_shape.json")["offset"] == pytest.approx(
        1.15, abs=0.2
    )
    assert "shapes that differ" not in succeed(*dataset.command(level="group")).err
    succeed(*app(dataset, "--learn-only", out="array"))
    succeed(*app(dataset, "--participant-label", "04", "--trials", out="array"))
    assert_same(z_of(prefix, out="array"), z_of(prefix))
    trials = read_json(f"array/sub-04/{prefix}_trials_summary.json")
    assert trials["settings"]["method"] == "local"


@pytest.mark.parametrize(("space", "flags"), [("T1w", ()), ("MNI305", ("--shape-length", 24))])
def test_the_bids_app_keeps_to_one_shape_where_it_must(dataset, space, flags):
    for number in (1, 2):
        dataset.add(f"sub-0{number}_task-x", space=f"_space-{space}", delay=2.0, size=2)
    assert ("share no space" in succeed(*app(dataset, *flags)).err) == (space == "T1w")
    summary = read_json(f"results/sub-01/sub-01_task-x_space-{space}_summary.json")
    assert summary["settings"]["method"] == "adaptive"
