"""Any input gives a result or our own error, and what we write we read back."""

from contextlib import suppress

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from nipype_dmopt import InputError
from nipype_dmopt.io.fsl.vest import format_vest, parse_vest
from nipype_dmopt.io.tables.table import format_table, parse_table
from nipype_dmopt.model.contrasts import label_of
from nipype_dmopt.model.expression import parse_expression


def soup(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=30).map("".join)


numbers = st.floats(-1e20, 1e20)
matrices = arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=numbers)
names = (
    st.text(st.characters(categories="LNPS") | st.just(" "), min_size=1, max_size=8)
    .map(str.strip)
    .filter(bool)
)


@given(
    soup("\t", "\n", ",", ";", " ", '"', "1", "2.5", "n/a", "onset", "# ", "sep=", "1e999"),
    st.sampled_from([None, "onset"]),
)
@example("sep=\r\n1", None)
def test_any_table(text, key):
    with suppress(InputError):
        table = parse_table(text, "t", key)
        assert all(len(row) == len(table.names) for row in table.rows)
        assert not any(np.isinf(table.numbers(name)).any() for name in table.names)


@given(matrices, st.data())
def test_tables_read_back(matrix, data):
    header = data.draw(
        st.lists(names, min_size=matrix.shape[1], max_size=matrix.shape[1], unique=True).filter(
            lambda h: "x" not in h
        )
    )
    text = format_table(
        {
            "x": [name for name in header[:1] for _ in matrix],
            **dict(zip(header, matrix.T, strict=True)),
        }
    )
    table = parse_table(text, "t", "x")
    assert table.names == ["x", *header]
    assert table.text("x") == header[:1] * len(matrix)
    np.testing.assert_array_equal(np.transpose([table.numbers(name) for name in header]), matrix)
    assert not any(
        cell.lstrip('"').startswith(tuple("=+-@")) for cell in text.split("\n")[0].split("\t")
    )


@given(soup(*"+-*/();,'\" ", "a", "a-b", "go left", "1", "2.5", "1e308", "0"))
def test_any_expression(text):
    known = ["a", "a-b", "go left", "1"]
    with suppress(InputError):
        for row in parse_expression(text, known):
            assert set(row) <= set(known)
            assert np.isfinite(list(row.values())).all()


@given(
    st.dictionaries(
        names.filter(lambda name: '"' not in name),
        st.floats(0.01, 100) | st.floats(-100, -0.01),
        min_size=1,
        max_size=4,
    )
)
def test_expressions_read_back(row):
    text = " + ".join(f'({weight!r}) * "{name}"' for name, weight in row.items())
    assert parse_expression(text, list(row)) == [row]


@given(st.text(min_size=1))
def test_any_name_gives_a_safe_label(name):
    assert label_of(name).isascii() and label_of(name).isalnum()


@given(
    soup("/Matrix\n", "/NumWaves 2\n", "/NumPoints ", "/PPheights ", "\n", " ", "1", "-2e3", "nan")
)
def test_any_vest(text):
    with suppress(InputError):
        vest = parse_vest(text, "v")
        assert np.isfinite(vest.matrix).all() and len(vest.names) == len(vest.matrix)
        assert vest.heights() is None or len(vest.heights()) == len(vest.matrix)


@given(matrices, names)
def test_vest_reads_back(matrix, name):
    vest = parse_vest(
        format_vest(matrix, {"ContrastName1": name, "NumWaves": matrix.shape[1]}), "v"
    )
    np.testing.assert_allclose(vest.matrix, matrix, rtol=1e-11, atol=1e-300)
    assert vest.names[0].split() == name.split()
