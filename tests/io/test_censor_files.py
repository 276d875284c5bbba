"""The forms of a file of volumes to censor in "Censoring" of docs/inputs.md."""

from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.tables.censoring import (
    RowSpan,
    is_censor_file,
    parse_commented,
    read_outliers,
    rows_of_run,
    with_neighbours,
)
from nipype_dmopt.io.tables.table import parse_table


def censored(name, text, volumes, span=None):
    Path(name).write_text(text)
    is_censored = read_outliers(name, volumes, span)
    assert (is_censored.shape, is_censored.dtype) == ((volumes,), bool)
    return np.flatnonzero(is_censored).tolist()


@pytest.mark.parametrize(
    ("name", "text", "volumes", "expected"),
    [
        ("Motion_Censor.1D", "0\n1\n0\n0\n", 4, [0, 2, 3]),
        ("censor.txt", "0\n1\n0\n0\n", 4, [1]),
        ("spikes.1D", "0\n1\n0\n0\n", 4, [1]),
        ("half.txt", "0\n1\n1\n0\n", 4, [1, 2]),
        ("most.txt", "1\n1\n0\n", 3, [2]),
        ("one_line.txt", "0 0 1 0\n", 4, [2]),
        ("censor.1D", "1 1\n0 0\n1 0\n0 1\n1 1\n", 5, [0, 2, 3, 4]),
        ("two_rows.txt", "0 0\n0 1\n", 2, [1]),
        ("header.tsv", "outlier\n0\n1\n0\n", 3, [1]),
        ("first_two.txt", "0\n1\n", 5, [0, 1]),
        ("numbers.txt", "4 0 2\n", 5, [0, 2, 4]),
        ("header_alone.tsv", "outlier\n", 3, []),
        ("comment.txt", "  # none were found\n\n", 3, []),
        ("empty.txt", "", 3, []),
    ],
)
def test_marks_and_numbers_of_volumes(name, text, volumes, expected):
    assert censored(name, text, volumes) == expected


@pytest.mark.parametrize("text", ["5\n", "-1\n", "2\n2.5\n"])
def test_a_number_that_is_no_volume_is_refused(text):
    with pytest.raises(InputError, match="art.txt must list .* from 0 to 4, .* for each volume"):
        censored("art.txt", text, 5)


def test_a_file_for_all_runs_is_cut_to_this_runs_rows():
    text = "1 0 0 1 0 0 1\n"
    assert censored("all.txt", text, 3, RowSpan(before=2, total=7)) == [1]
    with pytest.raises(InputError, match="all.txt has 7 rows, but its run has 3 volumes"):
        censored("all.txt", text, 3, RowSpan(before=2, total=8))


def test_a_runs_rows_keep_their_lines_in_the_file():
    table = parse_table("u\n11\n12\n13\n14\n15\n", "c.tsv")
    part = rows_of_run(table, 2, RowSpan(before=1, total=5))
    assert (part.rows, part.lines) == ([["12"], ["13"]], [3, 4])


@pytest.mark.parametrize(
    ("text", "volumes", "cause"),
    [
        ("u\n1\n2\n", 3, "2 rows below a first line that is not all numbers, but .* 3 volumes"),
        ("u\n1\n2\n", 4, "2 rows, but its run has 4 volumes. Check that"),
        ("1\n2\n", 3, "2 rows, but its run has 3 volumes"),
    ],
)
def test_a_header_is_blamed_only_where_it_would_be_the_missing_row(text, volumes, cause):
    with pytest.raises(InputError, match=f"c.tsv has {cause}"):
        rows_of_run(parse_table(text, "c.tsv"), volumes, None)


@pytest.mark.parametrize(
    ("name", "text", "is_censoring"),
    [
        ("Censor.txt", "0\n0\n1\n", True),
        ("keep.1D", "1\n0\n1\n", True),
        ("spike.1D", "0\n0\n1\n", False),
        ("keep.txt", "1\n0\n1\n", False),
        ("censor.1D", "1\n0.5\n1\n", False),
        ("censor.1D", "keep\n1\n0\n1\n", False),
        ("censor.1D", "1 1\n0 1\n1 0\n", False),
    ],
)
def test_only_afnis_lone_column_of_volumes_to_keep_passes_for_censoring(name, text, is_censoring):
    assert is_censor_file(parse_table(text, name)) == is_censoring


def test_comments_are_no_rows_and_the_last_is_kept():
    table, comment = parse_commented("# first\n1\n # second\n2\n\t## X Y \n", "c.txt")
    assert (table.path, table.rows, table.lines, comment) == (
        "c.txt",
        [["1"], ["2"]],
        [2, 4],
        "X Y",
    )
    assert parse_commented("1\n2\n", "c.txt")[1] == ""


def test_the_neighbours_of_spikes_end_where_the_run_does():
    spikes = np.isin(np.arange(12), [1, 7, 11])
    widened = with_neighbours(spikes, before=2, after=1)
    assert np.flatnonzero(~widened).tolist() == [3, 4]
    assert spikes.sum() == 3
