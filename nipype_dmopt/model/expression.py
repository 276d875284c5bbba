"""Parse a contrast such as `(a + b)/2 - go left`. Nothing is ever evaluated as code."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from ..errors import InputError, listing
from ..limits import check_limit

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SEPARATORS = "+-*/();,"
_ANY_SEPARATOR = re.compile(f"[{re.escape(_SEPARATORS)}]")
_QUOTES = "\"'`"
_SIGNS = {"+": 1, "-": -1}
_MOST_CHARACTERS_SHOWN = 200  # of a contrast, in a message


@dataclass(frozen=True)
class _Value:
    """An operand. A name such as `2` is both a sum of names and a number until its use decides."""

    terms: dict[str, float] | None = None
    number: float | None = None

    def times(self, factor: float) -> "_Value":
        """Both readings of the operand, multiplied by a `factor`."""
        terms = None
        if self.terms is not None:
            terms = {name: weight * factor for name, weight in self.terms.items()}
        number = None
        if self.number is not None:
            number = self.number * factor
        return _Value(terms, number)


class _ExpressionParser:
    """A recursive-descent parser, with a `read_` method for each rule of this grammar.

        rows    = sum, and more after ; or ,
        sum     = product, and more after + or -
        product = operand, and more after * or /
        operand = any signs, and then a name, a (sum), a quoted name or a number

    Names may hold spaces and symbols, so the text is matched against the known `names`, and is not
    split into tokens. `depth` counts the open brackets.
    """

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text = text
        self.names = names
        self.position = 0
        self.names_longest_first = sorted(filter(None, names), key=len, reverse=True)

    def error(self, cause: str) -> InputError:
        return InputError(f"Contrast {self.text[:_MOST_CHARACTERS_SHOWN]!r}: {cause}")

    def unknown_name_error(self, name: str) -> InputError:
        return self.error(f"no run has {name!r}. The names are {listing(self.names)}.")

    def skip_spaces(self) -> None:
        while self.position < len(self.text) and self.text[self.position].isspace():
            self.position += 1

    def peek(self) -> str:
        """The next character after any spaces, or "" at the end."""
        self.skip_spaces()
        return self.text[self.position : self.position + 1]

    def take(self, symbols: str) -> str:
        """Pass over the next character and return it, if it is one of `symbols`; or else ""."""
        symbol = self.peek()
        if not symbol or symbol not in symbols:
            return ""
        self.position += 1
        return symbol

    def terms_of(self, value: _Value) -> dict[str, float]:
        """The weight of each name in a `value`, which must not be a mere number."""
        if value.terms is None:
            raise self.error(
                f"a number stands where a condition should. The names are {listing(self.names)}."
            )
        return value.terms

    def read_rows(self) -> list[dict[str, float]]:
        rows = [self.read_sum(depth=0)]
        while self.take(";,"):
            rows.append(self.read_sum(depth=0))
        if self.peek():
            raise self.error(f"unexpected {self.peek()!r} at character {self.position + 1}.")
        return [self.terms_of(row) for row in rows]

    def read_sum(self, depth: int) -> _Value:
        check_limit("levels of nesting", depth, "A contrast")
        value = self.read_product(depth)
        while sign := self.take("+-"):
            addend = self.read_product(depth).times(_SIGNS[sign])
            total = dict(self.terms_of(value))
            for name, weight in self.terms_of(addend).items():
                total[name] = total.get(name, 0.0) + weight
            value = _Value(total)
        return value

    def read_product(self, depth: int) -> _Value:
        value = self.read_operand(depth)
        while symbol := self.take("*/"):
            operand = self.read_operand(depth)
            if symbol == "/":
                if not operand.number:
                    raise self.error("divide only by a number other than zero.")
                value = value.times(1 / operand.number)
            elif value.number is not None and operand.terms is not None:
                value = operand.times(value.number)
            elif operand.number is not None:
                value = value.times(operand.number)
            else:
                raise self.error("conditions can be multiplied by numbers, not by each other.")
        return value

    def read_signs(self) -> float:
        """The product of any signs that come next. One that starts a known name is left to it."""
        factor = 1.0
        while not self.name_ahead():
            sign = self.take("+-")
            if not sign:
                break
            factor *= _SIGNS[sign]
        return factor

    def read_operand(self, depth: int) -> _Value:
        factor = self.read_signs()
        name = self.name_ahead()
        number = _NUMBER.match(self.text, self.position)
        # As in `1e-3`, where a condition is named `1e`.
        is_longer_number = number is not None and len(number.group()) > len(name)
        if name and not is_longer_number:
            self.position += len(name)
            as_number = None
            if _NUMBER.fullmatch(name):
                as_number = float(name)
            return _Value({name: 1.0}, as_number).times(factor)
        if self.take("("):
            value = self.read_sum(depth + 1)
            if not self.take(")"):
                raise self.error("a bracket is not closed.")
            return value.times(factor)
        if quote := self.take(_QUOTES):
            return _Value({self.read_quoted_name(quote): factor})
        if number and self.can_end_at(number.end()):
            self.position = number.end()
            return _Value(number=factor * float(number.group()))

        rest = self.text[self.position :]
        word = _ANY_SEPARATOR.split(rest)[0].strip()
        if word:
            raise self.unknown_name_error(word)
        raise self.error("a condition's name is missing.")

    def read_quoted_name(self, quote: str) -> str:
        """The known name between the opening `quote`, which has been taken, and the closing one."""
        name, closing_quote, _ = self.text[self.position :].partition(quote)
        if not closing_quote:
            raise self.error("a quote is not closed.")
        if name not in self.names:
            raise self.unknown_name_error(name)
        self.position += len(name) + 1
        return name

    def can_end_at(self, position: int) -> bool:
        """Whether an operand can end here: only a separator or the text's end may follow one."""
        following = self.text[position:].lstrip()[:1]
        return not following or following in _SEPARATORS

    def name_ahead(self) -> str:
        """The longest known name that comes next, or "". It is not passed over."""
        self.skip_spaces()
        for name in self.names_longest_first:
            is_next = self.text.startswith(name, self.position)
            if is_next and self.can_end_at(self.position + len(name)):
                self.check_unambiguous(name)
                return name
        return ""

    def check_unambiguous(self, name: str) -> None:
        """Refuse a name such as `a-b` where `a` and `b` are names too."""
        parts = [part.strip() for part in re.split("[-+]", name)]
        if len(parts) > 1 and all(part in self.names for part in parts):
            raise self.error(
                f"{name!r} is both a condition and a sum of conditions. "
                f'Put the names in quotes, as in "{name}" or "{parts[0]}".'
            )


def parse_expression(text: str, names: Collection[str]) -> list[dict[str, float]]:
    """The weights of each row; rows are separated by `;` or `,`.

    >>> parse_expression("(a + b)/2 - go left", ["a", "b", "go left"])
    [{'a': 0.5, 'b': 0.5, 'go left': -1.0}]
    """
    check_limit("characters in a contrast", len(text), "A contrast")
    parser = _ExpressionParser(text, names)
    rows = parser.read_rows()
    for row in rows:
        if not all(map(math.isfinite, row.values())):
            raise parser.error("a weight is too large.")
    return rows
