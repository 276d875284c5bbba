"""Contrasts by name, resolved against each run's own design."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, decompose, independent_columns
from ..errors import InputError, listing
from ..limits import check_limit
from .design import DesignMatrix
from .expression import parse_expression

_LABEL_LENGTH = 100  # so that a file's name stays within 255 bytes
_WEIGHTS = (1e-12, 1e12)  # a variance has their square, and maps are float32
_SIGNS = {"+": "plus", "-": "minus", "<": "lt", ">": "gt"}


@dataclass(frozen=True)
class Contrast:
    """A t or F contrast. `run_weights`, if any, replace fixed effects by a weighted sum."""

    name: str
    rows: tuple[Mapping[str, float], ...]
    kind: str = "t"
    run_weights: tuple[float, ...] | None = field(default=None, metadata={"written": "always"})
    own_label: str | None = None  # where the usual one would be another contrast's too

    @property
    def label(self) -> str:
        return self.own_label or label_of(self.name)

    @property
    def terms(self) -> set[str]:
        return {name for row in self.rows for name, weight in row.items() if weight}

    def independent_rows(self) -> list[int]:
        """The rows that the earlier ones do not imply; the same in every run."""
        table = [[row.get(name, 0.0) for row in self.rows] for name in sorted(self.terms)]
        return independent_columns(np.array(table))


def label_of(name: str) -> str:
    """A name as a BIDS label: ASCII letters and digits, in camel case as FitLins has it.

    >>> [label_of(name) for name in ("go left", "größe", "<b>", "+")]
    ['goLeft', 'grosse', 'b', 'u2b']
    """
    plain = unicodedata.normalize("NFKD", name.replace("ß", "ss"))
    plain = "".join(c for c in plain if not unicodedata.combining(c))
    words = re.findall(r"[^\W_]+", plain) or [plain]
    text = words[0] + "".join(word[0].upper() + word[1:] for word in words[1:])
    safe = "".join(c if c.isascii() and c.isalnum() else f"u{ord(c):x}" for c in text)
    return safe[:_LABEL_LENGTH]


def distinct_labels(names: Sequence[str]) -> dict[str, str]:
    """Each name's label. Those that would share a file, whatever the case, are spelled out.

    >>> list(distinct_labels(["CS+", "CS-", "go left", "go", "GO"]).values())
    ['CSPlus', 'CSMinus', 'goLeft', 'go', 'GOxbb9f357f']
    """
    labels = {name: label_of(name) for name in names}
    for respell in (_with_signs, _with_checksum):
        shared = Counter(label.lower() for label in labels.values())
        labels = {
            n: respell(n) if shared[label.lower()] > 1 else label for n, label in labels.items()
        }
    return labels


def _with_signs(name: str) -> str:
    return label_of(re.sub("[-+<>]", lambda sign: f" {_SIGNS[sign[0]]} ", name))


def _with_checksum(name: str) -> str:
    label = label_of(name)
    return label if name == label.lower() else f"{label}x{zlib.crc32(ascii(name).encode()):08x}"


def check_labels(names: Sequence[str], what: str) -> None:
    """Refuse two names that would share a file, also where case is ignored."""
    seen: dict[str, str] = {}
    for name in names:
        label = label_of(name)
        if not label:
            raise InputError(f"One of the {what} has an empty name. Give it one.")
        if label.lower() in seen:
            raise InputError(
                f"The {what} {seen[label.lower()]!r} and {name!r} would share the label {label!r} "
                "in file names. Rename one."
            )
        seen[label.lower()] = name


def parse_contrast(text: str, names: Collection[str]) -> Contrast:
    """Read `NAME=a-b`, or `NAME=a;b` for an F contrast. A bare condition is its own name."""
    if text.strip() in names:
        return Contrast(text.strip(), ({text.strip(): 1.0},))
    name, equals, expression = text.partition("=")
    rows = parse_expression(expression if equals else text, names)
    return Contrast(name.strip(), tuple(rows), "F" if len(rows) > 1 else "t")


def check_contrasts(contrasts: Sequence[Contrast], names: Collection[str], runs: int) -> None:
    """Refuse contrasts that are empty, name what no run has, or collide."""
    check_limit("contrasts", len(contrasts), "The model")
    for name, count in Counter(contrast.name for contrast in contrasts).items():
        if count > 1 or not name:
            cause = (
                f"{count} contrasts are named {name!r}" if name else "A contrast has an empty name"
            )
            raise InputError(f"{cause}. Give each its own, for the label in its files' names.")
    for contrast in contrasts:
        where = f"Contrast {contrast.name!r}"
        check_limit("rows in a contrast", len(contrast.rows), where)
        unknown = [name for row in contrast.rows for name in row if name not in names]
        if unknown:
            raise InputError(
                f"{where}: no run has {listing(unknown)}. The names are {listing(names)}."
            )
        weights = [weight for row in contrast.rows for weight in row.values()]
        if not np.isfinite([*weights, *(contrast.run_weights or ())]).all():
            raise InputError(f"{where}: its weights must be finite numbers.")
        if not contrast.rows or not all(any(row.values()) for row in contrast.rows):
            raise InputError(f"{where}: its weights are all zero, so it tests nothing.")
        sizes = [max(map(abs, row.values())) for row in contrast.rows]
        if any(contrast.run_weights or ()):
            sizes.append(max(map(abs, contrast.run_weights or ())))
        if not _WEIGHTS[0] <= min(sizes) <= max(sizes) <= _WEIGHTS[1]:
            raise InputError(
                f"{where}: its weights are too large or too small for the maps to hold. Scale them "
                f"to between {_WEIGHTS[0]:g} and {_WEIGHTS[1]:g}, which changes no p value."
            )
        given = contrast.run_weights
        if given is not None and (len(given) != runs or not any(given)):
            raise InputError(
                f"{where}: give one session weight for each of the {runs} runs, not all zero; "
                f"it has {list(given)}."
            )


def contrast_weights(contrast: Contrast, design: DesignMatrix) -> Array | None:
    """The weights (rows × columns), or None if this run lacks one of the conditions."""
    position = {name: i for i, name in enumerate(design.names)}
    if not all(name in position or name in design.aliases for name in contrast.terms):
        return None
    weights = np.zeros((len(contrast.rows), len(position)))
    for row, terms in zip(weights, contrast.rows, strict=True):
        for name in contrast.terms.intersection(terms):
            for column, share in design.aliases.get(name, {name: 1.0}).items():
                row[position[column]] += terms[name] * share
    return weights


def term_weights(contrast: Contrast, design: DesignMatrix) -> Array:
    """A row for each of the contrast's terms, in sorted order; zeros for one that the run lacks."""
    return row_weights([{name: 1.0} for name in sorted(contrast.terms)], design)


def every_row(contrasts: Sequence[Contrast]) -> list[Mapping[str, float]]:
    """The rows of all `contrasts`, one after another."""
    return [row for contrast in contrasts for row in contrast.rows]


def row_weights(rows: Sequence[Mapping[str, float]], design: DesignMatrix) -> Array:
    """Rows × columns, with zeros for a row that has a term which the run lacks."""
    weights = np.zeros((len(rows), len(design.names)))
    for index, row in enumerate(rows):
        if (known := contrast_weights(Contrast("", (row,)), design)) is not None:
            weights[index] = known[0]
    return weights


def blind_spots(matrix: Array, weights: Array) -> Array:
    """For each row of `weights`, the columns whose collinearity makes it inestimable."""
    norms = np.linalg.norm(matrix, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    visible = decompose(matrix)[0].T @ (matrix / norms)
    visible /= np.linalg.norm(visible, axis=1, keepdims=True)
    scaled = weights / norms
    hidden = scaled - scaled @ visible.T @ visible
    return np.abs(hidden) > 1e-5 * np.linalg.norm(scaled, axis=1, keepdims=True)


def resolve(contrasts: Sequence[Contrast], design: DesignMatrix) -> dict[str, Array]:
    """The weights of every contrast that this run has, by name; refuses the inestimable."""
    found = {c.name: w for c in contrasts if (w := contrast_weights(c, design)) is not None}
    if found:
        owners = [name for name, weights in found.items() for _ in weights]
        spots = blind_spots(design.matrix[design.kept], np.vstack(list(found.values())))
        for name, spot in zip(owners, spots, strict=True):
            if spot.any():
                raise InputError(
                    f"Contrast {name!r} cannot be estimated, because the columns "
                    f"{listing(np.array(design.names)[spot])} are collinear. "
                    "Remove or merge one of them, or change the contrast."
                )
    return found
