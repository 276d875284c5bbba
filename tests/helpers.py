"""Small simulated runs on disk, and ways to run the command."""

import json
import os
import shutil
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import from_matvec
from nibabel.eulerangles import euler2mat
from nipype import Node, Workflow
from nipype.interfaces.base import DynamicTraitedSpec
from nipype.interfaces.io import IOBase, add_traits

from benchmarks.common import DMOPT, statmap
from benchmarks.common import load as load
from nipype_dmopt.cli.main import main
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import RUN_OPTIONS
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.runs.gather import RunInputs
from nipype_dmopt.steps.runs.prepare import prepare_runs
from nipype_dmopt.steps.simulate import write_events

ROOT = Path(__file__).parents[1]
SHAPE, VOLUMES, TR = (6, 5, 4), 100, 2.0
# Turned about every axis, with three voxel sizes, so that no mix-up of axes gives the same places.
AFFINE = from_matvec(euler2mat(0.3, -0.2, 0.1) * [2.5, 3.0, 3.5], [-7.3, -5.9, -4.4])
# In seconds. It is on no grid of delays, and costs the canonical HRF next to nothing.
SLIGHT_DELAY = 0.07


def need(present, what):
    """Skip where something is absent, except in CI, which must have everything."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def run(*arguments):
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, out.getvalue(), err.getvalue())


def succeed(*arguments):
    outcome = run(*arguments)
    assert outcome.code == 0, outcome.err
    return outcome


def assert_refused(outcome, *words, code=None):
    assert outcome.code == code if code else outcome.code
    errors = [line for line in outcome.err.splitlines() if not line.startswith("warning:")]
    assert len(errors) == 1, outcome.err
    assert "Unexpected" not in errors[0]
    for word in words:
        assert str(word) in errors[0], errors[0]


def prepare(values):
    return prepare_runs(RunInputs.of(values), OptionsInForce.of(values, RUN_OPTIONS))


def start(*arguments, **how):
    """The command as a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*DMOPT, *map(str, arguments)], **pipes, **how)


def finish(process):
    out, err = process.communicate(timeout=600)
    return Outcome(process.returncode, out, err)


def read_json(path):
    return json.loads(Path(path).read_text())


def read_tsv(path):
    return pd.read_csv(path, sep="\t")


def write_tsv(path, table):
    pd.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return Path(path).absolute()


def write_image(path, values, tr=0.0, affine=AFFINE):
    """Write a 3D or 4D array, by default on the grid of a `Study`."""
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    image.set_qform(affine, "aligned")
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = tr
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def write_bold(path, simulated, shape):
    """Write a simulated run, whose volumes have this `shape`, with the affine of a `Study`."""
    return write_image(path, simulated.data.T.reshape(*shape, -1), simulated.tr)


class Study:
    """Runs in the current folder. The first half of the voxels respond, by 4 % to the first
    condition and 2 % to the others.

    With `unequal_masks`, every run is empty in another tenth of the voxels, so its automatic mask
    differs from the other runs'. `masks` says where the runs have data.
    """

    def __init__(
        self,
        runs=1,
        names=("a", "b"),
        delay=SLIGHT_DELAY,
        volumes=VOLUMES,
        seed=0,
        size=1.0,
        folder=".",
        *,
        unequal_masks=False,
    ):
        self.bold, self.events, self.conditions, self.data = [], [], [], []
        self.masks = []
        rng, count = np.random.default_rng(seed), np.prod(SHAPE)
        amplitudes = size * np.outer([4] + [2] * (len(names) - 1), np.arange(count) < count // 2)
        for number in range(1, runs + 1):
            self.conditions.append(event_design(rng, TR * volumes, names))
            made = simulate_run(rng, self.conditions[-1], TR, volumes, amplitudes, delay)
            mask = np.ones(SHAPE, bool)
            if unequal_masks:
                mask = np.random.default_rng([seed, number]).random(SHAPE) > 0.1
            self.masks.append(mask)
            self.data.append(made.data.T.reshape(*SHAPE, -1) * mask[..., None])
            bold = Path(folder, f"bold{number}.nii.gz").absolute()
            self.bold.append(write_image(bold, self.data[-1], TR))
            self.events.append(
                write_events(Path(folder, f"events{number}.tsv").absolute(), self.conditions[-1])
            )

    def command(self, *flags, out="out", report=False, method="canonical"):
        files = ["--bold", *self.bold, *(["--events", *self.events] if self.events else [])]
        return [
            "fit",
            *files,
            "--out",
            out,
            "--method",
            method,
            "--nprocs",
            1,
            *["--no-report"] * (not report),
            *flags,
        ]

    def comparison(self, *flags, report=False):
        """The command that compares a with b, with each run as a subject."""
        files = ["--bold", *self.bold, "--events", *self.events, "--out", "out"]
        quick = [] if report else ["--no-report", "--nprocs", 1]
        return ["compare", *files, "--conditions", "a", "b", *quick, *flags]

    def fit(self, *flags, **how):
        """Fit, and return what was printed as warnings."""
        return succeed(*self.command(*flags, **how)).err

    def z(self, *flags, label="a", **how):
        self.fit(*flags, **how)
        return statmap("out", label)

    def refuses(self, *words, flags=(), code=None, **how):
        assert_refused(run(*self.command(*flags, out="refused", **how)), *words, code=code)
        assert not Path("refused").exists()


def assert_same(first, second, tolerance=1e-4):
    assert np.nanmax(np.abs(first)) > 0
    np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance)


def call(program, *arguments):
    """An outside program, which CI must have. Returns what it printed."""
    need(shutil.which(program), program)
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def outputs_of(workflow):
    """Run one of our workflows, and return all that reaches its outputnode."""
    fields = workflow.get_node("outputnode").inputs.copyable_trait_names()
    sink = Node(Keep(fields), "sink")
    top = Workflow("top", base_dir=Path("work").absolute())
    top.connect([(workflow, sink, [(f"outputnode.{field}", field) for field in fields])])
    (done,) = (node for node in top.run().nodes if node.name == "sink")
    return done.result.outputs.trait_get()


class Keep(IOBase):
    """As IdentityInterface, which Nipype would take out of the graph."""

    input_spec = output_spec = DynamicTraitedSpec

    def __init__(self, fields):
        super().__init__()
        self.fields = fields
        add_traits(self.inputs, fields)

    def _add_output_traits(self, outputs):
        return add_traits(outputs, self.fields)

    def _list_outputs(self):
        return {field: getattr(self.inputs, field) for field in self.fields}
