"""Decompositions equal SciPy's, also where LAPACK's fast drivers fail."""

import numpy as np
import pytest
from scipy import linalg

from nipype_dmopt.decompositions import eigh, matrix_rank, null_space, pinv, svd
from tests.helpers import Study, assert_same, load, succeed


def break_the_fast_drivers(monkeypatch):
    """Except for affines, which nibabel decomposes."""
    for name, usual in (("svd", np.linalg.svd), ("eigh", np.linalg.eigh)):

        def fail(matrix, *rest, usual=usual, **more):
            if matrix.shape not in ((3, 3), (4, 4)):
                raise np.linalg.LinAlgError("did not converge")
            return usual(matrix, *rest, **more)

        monkeypatch.setattr(np.linalg, name, fail)


@pytest.mark.parametrize("broken", [False, True])
def test_matrices_that_lack_full_rank(monkeypatch, broken):
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(2, 200, 116)) @ rng.normal(size=(2, 116, 154))
    if broken:
        break_the_fast_drivers(monkeypatch)
    left, values, right = svd(stack)
    np.testing.assert_allclose(left * values[:, None] @ right, stack, atol=1e-9)
    np.testing.assert_allclose(pinv(stack)[1], linalg.pinv(stack[1]), atol=1e-9)
    assert matrix_rank(stack[0]) == 116
    null = null_space(stack[0])
    assert null.shape == (154, 38) and np.abs(stack[0] @ null).max() < 1e-9
    grams = stack.mT @ stack
    np.testing.assert_allclose(eigh(grams)[0][1], linalg.eigvalsh(grams[1]), atol=1e-7)
    np.testing.assert_allclose(
        pinv(grams, 1e-10, hermitian=True)[0], linalg.pinvh(grams[0]), atol=1e-9
    )


def test_single_trials_are_the_same_when_the_fast_drivers_fail(monkeypatch):
    study = Study()
    flags = ["--bold", *study.bold, "--events", *study.events, "--nprocs", 1, "--no-report"]
    succeed("trials", *flags, "--out", "fast")
    break_the_fast_drivers(monkeypatch)
    succeed("trials", *flags, "--out", "robust")
    assert_same(*(load(f"{out}/run-1/trials.nii.gz") for out in ("fast", "robust")), 1e-2)
