"""The learned shape stays plausible, reaches far ones, and is not taken over."""

import pytest

from benchmarks import shapes
from nipype_dmopt.model.hrf import canonical


@pytest.mark.parametrize("name", ["6 s early", "blood volume"])
@pytest.mark.parametrize("sign", [1, -1])
def test_far_and_negative_responses_are_reached(name, sign):
    gain, likeness = shapes.far_shape(name, 3.0 * sign)
    assert gain == pytest.approx(1, abs=0.1) and likeness > 0.98


@pytest.mark.parametrize("intruder", [(shapes.ARTEFACT, 30), (canonical(4.0), 15)])
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.slow
def test_a_few_strong_voxels_do_not_take_the_shape_over(intruder, seed):
    assert shapes.beside_an_intruder(*intruder, seed) == pytest.approx(1, abs=0.2)


def test_a_noisy_subject_keeps_most_of_the_effect():
    assert shapes.group_effect(1.5, subjects=4) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_band_covers_the_truth():
    assert shapes.band_coverage("2 s late", 2.0, seeds=4) >= 0.9
    assert shapes.band_coverage("wide, deep undershoot", 1.0, shapes.block_design, seeds=4) >= 0.9
