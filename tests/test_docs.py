"""The docs' examples run, and the docs agree with the code."""

import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import nipype_dmopt
from benchmarks.gallery import examples_in
from benchmarks.pages import render_pages
from nipype_dmopt import workflows
from nipype_dmopt.cli.main import build_parser
from nipype_dmopt.limits import LIMITS

from .datasets import flat_mesh
from .helpers import ROOT, write_tsv

PAGES = {
    path: path.read_text() for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
}


def write_surfaces():
    """Two hemispheres of 30 vertices, and a run on them."""
    mesh, axis = flat_mesh(6, 5), nib.cifti2.BrainModelAxis.from_surface
    arrays = [
        nib.gifti.GiftiDataArray(mesh.points.astype("f4"), "pointset"),
        nib.gifti.GiftiDataArray(mesh.faces.astype("i4"), "triangle"),
    ]
    for side in ("left", "right"):
        nib.GiftiImage(darrays=arrays).to_filename(f"{side}.surf.gii")
    models = axis(np.arange(30), 30, "CortexLeft") + axis(np.arange(30), 30, "CortexRight")
    data = np.random.default_rng(0).normal(1000, 10, (200, 60))
    nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, 2, 200), models)).to_filename(
        "bold.dtseries.nii"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [path for path, text in PAGES.items() if examples_in(text)], ids=lambda path: path.name
)
def test_examples(page, demo):
    shutil.copytree(demo[0], "study")
    for number, subject in enumerate(demo[1], 1):
        for name, extension in (("bold", "nii.gz"), ("events", "tsv"), ("mask", "nii.gz")):
            shutil.copy(subject[name], f"sub-0{number}_{name}.{extension}")
            shutil.copy(subject[name], f"{name}.{extension}")
    names = ["trans_x", "trans_y", "csf", "framewise_displacement"]
    write_tsv(
        "confounds.tsv", dict(zip(names, np.random.default_rng(0).random((4, 200)), strict=True))
    )
    write_surfaces()
    for command in examples_in(PAGES[page]):
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, f"{command[-1]}\n{done.stderr}"
    if page.name == "gallery.md":
        shown = re.findall(r"\(plots/(.*)\)", PAGES[page])
        assert sorted(shown) == sorted(path.name for path in Path().glob("*.png"))


def test_the_pages_show_the_figures_that_were_measured():
    """If not, edit benchmarks/templates/ and run `make pages`."""
    for path, text in render_pages().items():
        assert PAGES[path] == text


def test_links_lead_somewhere():
    links = [
        (path, link) for path, text in PAGES.items() for link in re.findall(r"\]\(([^)#]+)", text)
    ]
    assert len(links) > 20
    assert [link for path, link in links if not (path.parent / link).exists()] == []


def test_links_to_sections_lead_to_headings():
    def anchors(text):
        headings = re.findall("^#+ (.*)", text, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}

    links = [
        (path.parent / name if name else path, anchor)
        for path, text in PAGES.items()
        for name, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", text)
    ]
    assert len(links) > 10
    assert [link for link in links if link[1] not in anchors(PAGES[link[0]])] == []


def test_every_flag_that_the_docs_name_exists():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions}
    named = {flag for text in PAGES.values() for flag in re.findall(r"`(--[a-z-]+)", text)}
    assert len(named) > 40 and named <= flags


def test_public_names_and_limits_are_listed():
    for module in (nipype_dmopt, workflows):
        for name in module.__all__:
            assert getattr(module, name) and f"| `{name}" in PAGES[ROOT / "docs/interfaces.md"]
    assert all(
        f"| {what} | {most:,} |" in PAGES[ROOT / "docs/inputs.md"] for what, most in LIMITS.items()
    )
