"""The viewer shows each voxel at its place, with its own value."""

import re

import nibabel as nib
import numpy as np
import pytest

from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.report.brain import Underlay, signed_figure, viewer
from nipype_dmopt.report.page import Page, write_page
from tests.helpers import Study, statmap

# Left-handed, with the axes out of order and unequal voxels.
AFFINE = np.array([[0, -2.0, 0, 11], [0, 0, 5, -20], [3, 0, 0, 4], [0, 0, 0, 1]])


def readout(figure):
    text = figure.locator("output").inner_text()
    place, value = re.fullmatch(r"At \((.*)\) mm: (.*)", text).groups()
    return np.array(place.split(", "), float), value


def voxel_at(place):
    voxel = np.linalg.solve(AFFINE, [*place, 1])[:3]
    np.testing.assert_allclose(voxel, voxel.round(), atol=1e-6)
    return tuple(voxel.round().astype(int))


def test_moving_through_a_fit(opened, tab):
    study = Study(size=2)
    nib.Nifti1Image(study.data[0].astype(np.float32), AFFINE).to_filename(study.bold[0])
    study.fit("--tr", 2, report=True)
    opened("out/report.html", 9)
    z, figure = statmap("out", "b"), tab.locator(".viewer").nth(1)

    def checked():
        place, value = readout(figure)
        assert float(value.removeprefix("z score ")) == pytest.approx(z[voxel_at(place)], abs=0.006)
        return place

    assert z[voxel_at(checked())] == z.max()
    for slider, step in zip(figure.locator("[type=range]").all(), "103", strict=True):
        slider.fill(step)
    assert checked().tolist() == [5, -20, 13]  # from the left, the back and the bottom
    canvas, visited = figure.locator("canvas"), set()
    box = canvas.bounding_box()
    for across in np.linspace(0.02, 0.98, 12):
        canvas.click(
            position={"x": across * box["width"], "y": (0.1 + 0.8 * across) * box["height"]}
        )
        visited.add(tuple(checked()))
    assert len(visited) > 6


def page_of(values, inside, folder):
    region = MaskedSpace(Grid(values.shape, AFFINE), np.flatnonzero(inside.ravel("F")))
    z_scores, page = values.ravel("F")[region.locations], Page("Maps", "", None)
    ground = Underlay(region, np.ones(len(z_scores)))
    page.add("Map").draw(signed_figure, ground, z_scores, np.abs(z_scores) > 3, "map", "z score")
    return write_page(folder, lambda: page)


def test_a_click_on_what_is_drawn_reads_that_voxel(opened, tab, tmp_path):
    values, inside = np.ones((9, 12, 7)), np.ones((9, 12, 7), bool)
    values[2, 3, 5], values[2, 9, 1], inside[2, 6, 3] = 7.77, -6.66, False
    opened(page_of(values, inside, tmp_path), 1)
    figure = tab.locator(".viewer")
    blue = """canvas => {
        const {width, height} = canvas;
        const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
        const found = [];
        for (let at = 0; at < data.length; at += 4) {
            if (data[at + 2] > 240 && data[at] < 190) found.push(at / 4);
        }
        const mean = part => found.reduce((sum, at) => sum + part(at), 0) / found.length;
        return {x: mean(at => at % width), y: mean(at => Math.floor(at / width))};
    }"""
    figure.locator("canvas").click(position=figure.locator("canvas").evaluate(blue))
    place, value = readout(figure)
    assert (voxel_at(place), value) == ((2, 9, 1), "z score -6.66")
    for slider, step in zip(figure.locator("[type=range]").all(), "532", strict=True):
        slider.fill(step)
    assert readout(figure)[1] == "outside the mask"
    before = figure.locator("canvas").screenshot()
    figure.get_by_label("No threshold").check()
    assert figure.locator("canvas").screenshot() != before


def test_a_fine_grid_is_thinned_and_still_true(opened, tab, tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "_MOST_VOXELS", 200)
    values = np.random.default_rng(0).normal(0, 2, (9, 12, 7))
    assert "one voxel in 2" in opened(page_of(values, values < 99, tmp_path), 1)
    place, value = readout(tab.locator(".viewer"))
    assert value == f"z score {values[voxel_at(place)]:.2f}"
