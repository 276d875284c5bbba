"""Which directions a decomposition counts, under the fast drivers and under their fallback."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.decompositions import eigh, matrix_rank, null_space, pinv, svd


@pytest.fixture(params=["sound", "raising", "giving NaN"], autouse=True)
def fast_drivers(request, monkeypatch):
    """LAPACK's divide-and-conquer drivers, in each way that they may behave.

    SciPy's SVD uses one by default, so it fails with them unless it is asked for the QR driver.
    """
    scipys_svd = linalg.svd

    def failing(decomposition):
        def fail(*arguments, **options):
            if request.param == "raising":
                raise np.linalg.LinAlgError("did not converge")
            factors = decomposition(*arguments, **options)
            factors[-1][..., :1] = np.nan
            return factors

        return fail

    def sound_by_qr_alone(matrix, lapack_driver="gesdd", **options):
        decomposition = scipys_svd if lapack_driver == "gesvd" else failing(scipys_svd)
        return decomposition(matrix, lapack_driver=lapack_driver, **options)

    if request.param == "sound":
        monkeypatch.delattr(linalg, "svd")  # the slow fallback must not be needed
    else:
        monkeypatch.setattr(np.linalg, "svd", failing(np.linalg.svd))
        monkeypatch.setattr(np.linalg, "eigh", failing(np.linalg.eigh))
        monkeypatch.setattr(linalg, "svd", sound_by_qr_alone)


def with_singular_values(values, rows, columns):
    rng = np.random.default_rng(0)
    left = linalg.orth(rng.normal(size=(rows, len(values))))
    right = linalg.orth(rng.normal(size=(columns, len(values))))
    return left * values @ right.T


def test_a_stack_is_decomposed_matrix_by_matrix_and_thinly_by_default():
    stack = np.random.default_rng(0).normal(size=(2, 3, 7, 4))
    left, values, right = svd(stack)
    assert_allclose(left * values[..., None, :] @ right, stack, atol=1e-12)
    assert_allclose(values[1, 2], linalg.svdvals(stack[1, 2]))
    assert svd(stack, full_matrices=True)[0].shape == (2, 3, 7, 7)

    grams = stack.mT @ stack
    eigenvalues, eigenvectors = eigh(grams)
    assert_allclose(eigenvalues, values[..., ::-1] ** 2)
    assert_allclose(grams @ eigenvectors, eigenvectors * eigenvalues[..., None, :], atol=1e-11)


def test_the_tolerance_is_a_share_of_each_matrixs_own_largest_value():
    matrix = with_singular_values([3.0, 0.4, 0.002], 5, 4)
    expected = linalg.pinv(matrix, rtol=0.01)
    inverses = pinv(np.array([1e-5 * matrix, 1e3 * matrix]), 0.01)
    assert_allclose(inverses, [1e5 * expected, 1e-3 * expected], rtol=1e-9)


def test_a_value_just_at_the_tolerance_counts_as_zero():
    assert_allclose(pinv(np.diag([4.0, 1.0]), 0.25), np.diag([0.25, 0]), atol=1e-15)


def test_a_symmetric_matrix_keeps_its_negative_eigenvalues():
    directions = linalg.orth(np.random.default_rng(0).normal(size=(5, 3)))
    matrix = directions * [-3.0, 0.4, 0.002] @ directions.T
    assert_allclose(pinv(matrix, 0.01, hermitian=True), linalg.pinvh(matrix, rtol=0.01), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_by_default_rounding_is_the_longer_side_times_the_precision(dtype):
    rounding = 40 * np.finfo(dtype).eps
    tall = np.eye(40, 3, dtype=dtype) * np.array([1, 1.5 * rounding, 0.7 * rounding], dtype)
    assert [matrix_rank(tall), matrix_rank(tall.T)] == [2, 2]
    stack = np.broadcast_to(tall, (70, 40, 3))
    assert_allclose(np.diag(pinv(stack)[69]), [1, 1 / (1.5 * rounding), 0], rtol=1e-5)


@pytest.mark.parametrize(("tolerance", "nullity"), [(None, 4), (0.01, 5)])
def test_the_null_space_is_scipys(tolerance, nullity):
    matrix = with_singular_values([3.0, 0.4, 0.002], 3, 7)
    basis = null_space(matrix, tolerance)
    expected = linalg.null_space(matrix, tolerance)
    assert basis.shape == (7, nullity)
    assert_allclose(basis @ basis.T, expected @ expected.T, atol=1e-10)


def test_a_matrix_of_zeros_or_without_columns_has_no_rank():
    assert [matrix_rank(np.zeros((3, 2))), matrix_rank(np.zeros((3, 0)))] == [0, 0]
