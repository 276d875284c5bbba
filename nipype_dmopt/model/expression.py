"""Parse a contrast such as `(a + b)/2 - go left`. Nothing is ever evaluated as code."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from ..errors import InputError, listing
from ..limits import check_limit

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SEPARATORS = "+-*/();,"


@dataclass(frozen=True)
class _Value:
    """An operand. A name such as `2` is both a sum of names and a number until its use decides."""

    terms: dict[str, float] | None = None
    number: float | None = None

    def times(self, factor: float) -> "_Value":
        terms = None if self.terms is None else {k: w * factor for k, w in self.terms.items()}
        return _Value(terms, None if self.number is None else self.number * factor)


class _ExpressionParser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names, self.at = text, names, 0
        self.longest_first = sorted(filter(None, names), key=len, reverse=True)

    def fail(self, cause: str) -> InputError:
        return InputError(f"Contrast {self.text[:200]!r}: {cause}")

    def peek(self) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def take(self, symbols: str) -> str:
        symbol = self.peek()
        if not symbol or symbol not in symbols:
            return ""
        self.at += 1
        return symbol

    def rows(self) -> list[dict[str, float]]:
        rows = [self.sum(0)]
        while self.take(";,"):
            rows.append(self.sum(0))
        if self.peek():
            raise self.fail(f"unexpected {self.peek()!r} at character {self.at + 1}.")
        return [self.terms(row) for row in rows]

    def terms(self, value: _Value) -> dict[str, float]:
        if value.terms is None:
            raise self.fail(
                f"a number stands where a condition should. The names are {listing(self.names)}."
            )
        return value.terms

    def sum(self, depth: int) -> _Value:
        check_limit("levels of nesting", depth, "A contrast")
        value = self.product(depth)
        while sign := self.take("+-"):
            other = self.product(depth).times(1 if sign == "+" else -1)
            total = dict(self.terms(value))
            for name, weight in self.terms(other).items():
                total[name] = total.get(name, 0.0) + weight
            value = _Value(total)
        return value

    def product(self, depth: int) -> _Value:
        value = self.operand(depth)
        while symbol := self.take("*/"):
            other = self.operand(depth)
            if symbol == "/":
                if not other.number:
                    raise self.fail("divide only by a number other than zero.")
                value = value.times(1 / other.number)
            elif value.number is not None and other.terms is not None:
                value = other.times(value.number)
            elif other.number is not None:
                value = value.times(other.number)
            else:
                raise self.fail("conditions can be multiplied by numbers, not by each other.")
        return value

    def operand(self, depth: int) -> _Value:
        factor = 1.0
        while not (name := self.known_name()) and (sign := self.take("+-")):
            factor *= 1 if sign == "+" else -1
        number = _NUMBER.match(self.text, self.at)
        if name and not (number and len(number.group()) > len(name)):
            self.at += len(name)
            both = float(name) if _NUMBER.fullmatch(name) else None
            return _Value({name: 1.0}, both).times(factor)
        if self.take("("):
            value = self.sum(depth + 1)
            if not self.take(")"):
                raise self.fail("a bracket is not closed.")
            return value.times(factor)
        if quote := self.take("\"'`"):
            return _Value({self.quoted(quote): factor})
        if number and self.ends_at(number.end()):
            self.at = number.end()
            return _Value(number=factor * float(number.group()))
        word = re.split(f"[{re.escape(_SEPARATORS)}]", self.text[self.at :])[0].strip()
        raise self.unknown(word) if word else self.fail("a condition's name is missing.")

    def quoted(self, quote: str) -> str:
        name, closed, _ = self.text[self.at :].partition(quote)
        if not closed:
            raise self.fail("a quote is not closed.")
        if name not in self.names:
            raise self.unknown(name)
        self.at += len(name) + 1
        return name

    def unknown(self, name: str) -> InputError:
        return self.fail(f"no run has {name!r}. The names are {listing(self.names)}.")

    def ends_at(self, position: int) -> bool:
        following = self.text[position:].lstrip()[:1]
        return not following or following in _SEPARATORS

    def known_name(self) -> str:
        self.peek()
        for name in self.longest_first:
            if self.text.startswith(name, self.at) and self.ends_at(self.at + len(name)):
                parts = [part.strip() for part in re.split("[-+]", name)]
                if len(parts) > 1 and all(part in self.names for part in parts):
                    raise self.fail(
                        f"{name!r} is both a condition and a sum of conditions. "
                        f'Put the names in quotes, as in "{name}" or "{parts[0]}".'
                    )
                return name
        return ""


def parse_expression(text: str, names: Collection[str]) -> list[dict[str, float]]:
    """The weights of each row; rows are separated by `;` or `,`.

    >>> parse_expression("(a + b)/2 - go left", ["a", "b", "go left"])
    [{'a': 0.5, 'b': 0.5, 'go left': -1.0}]
    """
    check_limit("characters in a contrast", len(text), "A contrast")
    parser = _ExpressionParser(text, names)
    rows = parser.rows()
    if not all(math.isfinite(weight) for row in rows for weight in row.values()):
        raise parser.fail("a weight is too large.")
    return rows
