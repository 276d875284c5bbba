"""The shared linear algebra and the splitting of work, against definitions and small cases."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.arrays import (
    column_blocks,
    column_norms,
    column_peaks,
    common,
    consecutive_slices,
    decompose,
    in_threads,
    independent_columns,
    inverse_root,
    meanwhile,
    project_out,
    sample_columns,
    spread_evenly,
)

PATIENCE = 30  # seconds; only a failing test waits so long


class OnDisk:
    """A table that is no array, and gives its columns in Fortran's order."""

    def __init__(self, values):
        self.values = values
        self.shape = values.shape

    def __getitem__(self, key):
        return np.asfortranarray(self.values[key])


def random_matrix(rows, columns):
    return np.random.default_rng(0).normal(size=(rows, columns))


def test_slices_cover_a_range_and_the_last_may_be_shorter():
    assert consecutive_slices(7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert consecutive_slices(0, 3) == []


@pytest.mark.parametrize(("rows", "width"), [(170, 3000), (300, 2000), (301, 1000), (5000, 1000)])
def test_blocks_are_whole_thousands_of_columns_within_600_000_cells_if_they_can(rows, width):
    columns = np.arange(6100)
    blocks = [columns[block] for block in column_blocks(rows, 6100)]
    assert {len(block) for block in blocks[:-1]} == {width}
    assert np.concatenate(blocks).tolist() == columns.tolist()


def test_one_thread_is_the_callers_own():
    results = in_threads(lambda item: (item, threading.get_ident()), "abc", 1)
    assert results == [(item, threading.get_ident()) for item in "abc"]


def test_two_threads_work_side_by_side_and_keep_the_order():
    both_at_work = threading.Barrier(2, timeout=PATIENCE)
    workers = set()

    def square(number):
        workers.add(threading.get_ident())
        both_at_work.wait()
        return number**2

    assert in_threads(square, range(12), 2) == [number**2 for number in range(12)]
    assert len(workers) == 2


@pytest.mark.parametrize(("threads", "is_the_callers"), [(1, True), (2, False)])
def test_work_goes_to_another_thread_only_if_there_is_one(threads, is_the_callers):
    workers = []
    with meanwhile(lambda: workers.append(threading.get_ident()), threads):
        pass
    assert [worker == threading.get_ident() for worker in workers] == [is_the_callers]


def test_a_sample_is_the_manuals():
    assert spread_evenly(7013, 3000).tolist() == [j * 7012 // 2999 for j in range(3000)]
    assert spread_evenly(4, 3000).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("hold", [np.asarray, OnDisk])
@pytest.mark.parametrize(("most", "columns"), [(4, [0, 3, 6, 10]), (20, list(range(11)))])
def test_sampled_columns_are_evenly_spread_with_each_row_in_one_piece(hold, most, columns):
    values = random_matrix(3, 11)
    sample = sample_columns(hold(values), most)
    assert_allclose(sample, values[:, columns])
    assert sample.flags.c_contiguous


def test_a_sample_of_all_columns_is_no_copy():
    values = random_matrix(3, 11)
    assert np.shares_memory(sample_columns(values, 11), values)


def test_common_locations_are_in_every_set():
    sets = [[1, 4, 6, 9], [1, 4, 6, 9], [0, 4, 6, 9], [4, 5, 9, 11, 12]]
    assert common(map(np.array, sets)).tolist() == [4, 9]


def test_columns_lengths_and_peaks():
    matrix = np.array([[0.3, 0, -12], [-0.4, 0, 5]])
    assert_allclose(column_norms(matrix), [0.5, 1, 13])
    assert_allclose(column_peaks(matrix), [-0.4, 0, -12])


def test_the_basis_spans_the_columns_whatever_their_units():
    independent = random_matrix(9, 3)
    mixture = independent @ [0.7, -1.3, 0]
    matrix = np.column_stack([independent, mixture, np.zeros(9)]) * [1e9, 1, 1e-9, 30, 1]
    basis, back = decompose(matrix)
    assert basis.shape == (9, 3)
    assert_allclose(basis @ basis.T, independent @ linalg.pinv(independent), atol=1e-12)
    assert_allclose(matrix @ back, basis, atol=1e-12)


@pytest.mark.parametrize(("ratio", "rank"), [(1.2e-7, 2), (0.8e-7, 1)])
def test_the_rank_ignores_what_is_under_a_ten_millionth_of_the_largest_direction(ratio, rank):
    matrix = np.array([[1, 1], [ratio, -ratio]])  # its singular values are √2 and √2·ratio
    basis, _ = decompose(matrix)
    assert basis.shape == (2, rank)


@pytest.mark.parametrize("columns", [0, 2])
def test_zeros_have_an_empty_basis(columns):
    basis, back = decompose(np.zeros((5, columns)))
    assert (basis.shape, back.shape) == ((5, 0), (columns, 0))
    assert inverse_root(np.zeros((columns, columns))).shape == (columns, 0)


def test_projecting_out_leaves_the_residuals_of_least_squares():
    design, data = np.split(random_matrix(9, 5), [2], axis=1)
    expected = data - design @ linalg.lstsq(design, data)[0]
    assert_allclose(project_out(data, linalg.orth(design)), expected, atol=1e-12)


def test_independent_columns_add_over_a_millionth_of_their_length():
    a, b, c, d = linalg.orth(random_matrix(9, 4)).T
    columns = [1e-9 * a, 0 * a, 40 * b, a - 3 * b, 1e5 * (a + 0.9e-6 * c), a + 1.1e-6 * c, c, d]
    matrix = np.column_stack(columns)
    assert independent_columns(matrix) == [0, 2, 5, 7]
    assert independent_columns(matrix, given=np.column_stack([b, d, b + d])) == [0, 5]


@pytest.mark.parametrize(("options", "rank"), [({}, 3), ({"tolerance": 1e-3}, 2)])
def test_the_inverse_root_whitens_the_directions_above_the_tolerance(options, rank):
    directions = linalg.orth(random_matrix(5, 4))
    eigenvalues = np.array([7e-3, 2e-5, 3e-7, 1e-14])
    root = inverse_root(directions * eigenvalues @ directions.T, **options)
    kept = directions[:, :rank]
    assert root.shape == (5, rank)
    assert_allclose(root @ root.T, kept / eigenvalues[:rank] @ kept.T, rtol=1e-7)


def test_an_eigenvalue_just_at_the_tolerance_counts_as_zero():
    assert_allclose(np.abs(inverse_root(np.diag([4.0, 1.0]), 0.25)), [[0.5], [0]])
