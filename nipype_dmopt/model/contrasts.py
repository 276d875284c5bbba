"""Contrasts by name, resolved against each run's own design.

A contrast has one or more *rows*, each of which gives weights by name. Its *terms* are those names:
conditions, or other columns of a design. Its *label* is its name as it is spelled in file names.
"""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from ..arrays import Array, column_norms, decompose, independent_columns
from ..errors import InputError, listing
from ..limits import check_limit
from .design import DesignMatrix
from .expression import parse_expression

_LABEL_LENGTH = 100  # so that a file's name stays within 255 bytes
# A variance has a weight's square, and maps are float32.
_LEAST_WEIGHT = 1e-12
_GREATEST_WEIGHT = 1e12
# Of a row's length. A smaller part outside the design's row space is rounding: this is a round
# margin above the tolerance of `decompose`.
_LEAST_HIDDEN_SHARE = 1e-5
_SIGNS = {"+": "plus", "-": "minus", "<": "lt", ">": "gt"}


@dataclass(frozen=True)
class Contrast:
    """A t or F contrast. `run_weights`, if any, replace fixed effects by a weighted sum."""

    name: str
    rows: tuple[Mapping[str, float], ...]
    kind: str = "t"  # "t" or "F"
    run_weights: tuple[float, ...] | None = field(default=None, metadata={"written": "always"})
    own_label: str | None = None  # replaces `label_of(name)` where another contrast has that too

    @property
    def label(self) -> str:
        """What stands for the contrast in file names."""
        return self.own_label or label_of(self.name)

    @property
    def terms(self) -> set[str]:
        """The names that have a weight other than zero in any row."""
        names: set[str] = set()
        for row in self.rows:
            names.update(name for name, weight in row.items() if weight)
        return names

    def independent_rows(self) -> list[int]:
        """The indices of the rows that the earlier ones do not imply; the same in every run."""
        weights_by_term = []
        for name in sorted(self.terms):
            weights_by_term.append([row.get(name, 0.0) for row in self.rows])
        return independent_columns(np.array(weights_by_term))


def label_of(name: str) -> str:
    """A name as a BIDS label: ASCII letters and digits, in camel case as FitLins has it.

    >>> [label_of(name) for name in ("go left", "größe", "<b>", "+")]
    ['goLeft', 'grosse', 'b', 'u2b']
    """
    decomposed = unicodedata.normalize("NFKD", name.replace("ß", "ss"))
    unaccented = "".join(char for char in decomposed if not unicodedata.combining(char))
    first_word, *later_words = re.findall(r"[^\W_]+", unaccented) or [unaccented]
    camel_case = first_word
    for word in later_words:
        camel_case += word[0].upper() + word[1:]
    label = "".join(map(_in_ascii, camel_case))
    return label[:_LABEL_LENGTH]


def _in_ascii(char: str) -> str:
    """An ASCII letter or digit as it is, and any other character by its code point."""
    if char.isascii() and char.isalnum():
        return char
    return f"u{ord(char):x}"


def distinct_labels(names: Sequence[str]) -> dict[str, str]:
    """Each name's label. Those that would share a file, whatever the case, are spelled out.

    >>> list(distinct_labels(["CS+", "CS-", "go left", "go", "GO"]).values())
    ['CSPlus', 'CSMinus', 'goLeft', 'go', 'GOxbb9f357f']
    """
    labels = {name: label_of(name) for name in names}
    for respell in (_with_signs, _with_checksum):
        uses = Counter(label.lower() for label in labels.values())
        for name, label in labels.items():
            if uses[label.lower()] > 1:
                labels[name] = respell(name)
    return labels


def _with_signs(name: str) -> str:
    """A name's label, with its signs as words."""
    spelled_out = re.sub("[-+<>]", lambda sign: f" {_SIGNS[sign[0]]} ", name)
    return label_of(spelled_out)


def _with_checksum(name: str) -> str:
    """A name's label, and a checksum of the name unless that is just the label in lower case."""
    label = label_of(name)
    if name == label.lower():
        return label
    checksum = zlib.crc32(ascii(name).encode())
    return f"{label}x{checksum:08x}"


def check_labels(names: Sequence[str], plural_noun: str) -> None:
    """Refuse two names that would share a file, also where case is ignored."""
    name_by_label: dict[str, str] = {}
    for name in names:
        label = label_of(name)
        if not label:
            raise InputError(f"One of the {plural_noun} has an empty name. Give it one.")
        if label.lower() in name_by_label:
            earlier_name = name_by_label[label.lower()]
            raise InputError(
                f"The {plural_noun} {earlier_name!r} and {name!r} would share the label {label!r} "
                "in file names. Rename one."
            )
        name_by_label[label.lower()] = name


def parse_contrast(text: str, names: Collection[str]) -> Contrast:
    """Read `NAME=a-b`, or `NAME=a;b` for an F contrast. A bare condition is its own name."""
    bare_name = text.strip()
    if bare_name in names:
        return Contrast(bare_name, ({bare_name: 1.0},))
    name, equals_sign, expression = text.partition("=")
    if not equals_sign:
        expression = text
    rows = parse_expression(expression, names)
    kind = "F" if len(rows) > 1 else "t"
    return Contrast(name.strip(), tuple(rows), kind)


def check_contrasts(contrasts: Sequence[Contrast], names: Collection[str], runs: int) -> None:
    """Refuse contrasts that are empty, name what no run has, or collide."""
    check_limit("contrasts", len(contrasts), "The model")
    _check_distinct_names(contrasts)
    for contrast in contrasts:
        where = f"Contrast {contrast.name!r}"
        check_limit("rows in a contrast", len(contrast.rows), where)
        _check_terms_exist(contrast, names, where)
        _check_weights(contrast, where)
        _check_run_weights(contrast, runs, where)


def _check_distinct_names(contrasts: Sequence[Contrast]) -> None:
    uses = Counter(contrast.name for contrast in contrasts)
    for name, count in uses.items():
        if not name:
            cause = "A contrast has an empty name"
        elif count > 1:
            cause = f"{count} contrasts are named {name!r}"
        else:
            continue
        raise InputError(f"{cause}. Give each its own, for the label in its files' names.")


def _check_terms_exist(contrast: Contrast, names: Collection[str], where: str) -> None:
    unknown = []
    for row in contrast.rows:
        unknown += [name for name in row if name not in names]
    if unknown:
        raise InputError(f"{where}: no run has {listing(unknown)}. The names are {listing(names)}.")


def _check_weights(contrast: Contrast, where: str) -> None:
    """Refuse weights that are not finite, are all zero in a row, or have an extreme size."""
    weights_by_row = [list(row.values()) for row in contrast.rows]
    run_weights = list(contrast.run_weights or ())
    all_weights = list(chain(*weights_by_row, run_weights))
    if not np.isfinite(all_weights).all():
        raise InputError(f"{where}: its weights must be finite numbers.")
    has_empty_row = not all(map(any, weights_by_row))
    if has_empty_row or not contrast.rows:
        raise InputError(f"{where}: its weights are all zero, so it tests nothing.")

    sizes = [max(map(abs, weights)) for weights in weights_by_row]
    if any(run_weights):
        sizes.append(max(map(abs, run_weights)))
    if min(sizes) < _LEAST_WEIGHT or max(sizes) > _GREATEST_WEIGHT:
        raise InputError(
            f"{where}: its weights are too large or too small for the maps to hold. Scale them "
            f"to between {_LEAST_WEIGHT:g} and {_GREATEST_WEIGHT:g}, which changes no p value."
        )


def _check_run_weights(contrast: Contrast, runs: int, where: str) -> None:
    run_weights = contrast.run_weights
    if run_weights is None:
        return
    if len(run_weights) != runs or not any(run_weights):
        raise InputError(
            f"{where}: give one session weight for each of the {runs} runs, not all zero; "
            f"it has {list(run_weights)}."
        )


def contrast_weights(contrast: Contrast, design: DesignMatrix) -> Array | None:
    """The weights (rows × columns), or None if this run lacks one of the conditions."""
    column_index = {name: index for index, name in enumerate(design.names)}
    terms = contrast.terms
    for name in terms:
        if name not in column_index and name not in design.aliases:
            return None
    weights = np.zeros((len(contrast.rows), len(column_index)))
    for on_columns, row in zip(weights, contrast.rows, strict=True):
        for name in sorted(terms.intersection(row)):
            column_shares = design.aliases.get(name, {name: 1.0})
            for column, share in column_shares.items():
                on_columns[column_index[column]] += row[name] * share
    return weights


def term_weights(contrast: Contrast, design: DesignMatrix) -> Array:
    """A row for each of the contrast's terms, in sorted order; zeros for one that the run lacks."""
    rows = [{name: 1.0} for name in sorted(contrast.terms)]
    return row_weights(rows, design)


def every_row(contrasts: Sequence[Contrast]) -> list[Mapping[str, float]]:
    """The rows of all `contrasts`, one after another."""
    return [row for contrast in contrasts for row in contrast.rows]


def row_weights(rows: Sequence[Mapping[str, float]], design: DesignMatrix) -> Array:
    """The weights (rows × columns), with zeros for a row that has a term which the run lacks."""
    weights = np.zeros((len(rows), len(design.names)))
    for index, row in enumerate(rows):
        on_columns = contrast_weights(Contrast("", (row,)), design)
        if on_columns is not None:
            weights[index] = on_columns[0]
    return weights


def blind_spots(matrix: Array, weights: Array) -> Array:
    """For each row of `weights`, the columns whose collinearity makes it inestimable.

    `weights` and the result are rows × columns. A row is estimable if it lies in the row space of
    the design `matrix`. The columns are scaled to a length of 1, so their units do not matter.
    """
    norms = column_norms(matrix)
    basis, _ = decompose(matrix)
    row_space = basis.T @ (matrix / norms)
    row_space /= np.linalg.norm(row_space, axis=1, keepdims=True)
    scaled = weights / norms
    hidden = scaled - scaled @ row_space.T @ row_space
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    return np.abs(hidden) > _LEAST_HIDDEN_SHARE * lengths


def resolve(contrasts: Sequence[Contrast], design: DesignMatrix) -> dict[str, Array]:
    """The weights of every contrast that this run has, by name; refuses the inestimable."""
    weights_by_name = {}
    for contrast in contrasts:
        weights = contrast_weights(contrast, design)
        if weights is not None:
            weights_by_name[contrast.name] = weights
    if weights_by_name:
        _check_estimable(weights_by_name, design)
    return weights_by_name


def _check_estimable(weights_by_name: Mapping[str, Array], design: DesignMatrix) -> None:
    contrast_of_row = []
    for name, weights in weights_by_name.items():
        contrast_of_row += [name] * len(weights)
    all_rows = np.vstack(list(weights_by_name.values()))
    collinear_by_row = blind_spots(design.matrix[design.kept], all_rows)
    for name, is_collinear in zip(contrast_of_row, collinear_by_row, strict=True):
        if is_collinear.any():
            columns = np.array(design.names)[is_collinear]
            raise InputError(
                f"Contrast {name!r} cannot be estimated, because the columns "
                f"{listing(columns)} are collinear. "
                "Remove or merge one of them, or change the contrast."
            )
