"""Names that were probably meant to be one: of conditions, and of subjects' groups."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

# All four are round choices, and decide only which warnings are given.
_MOST_PAIRS = 10  # more would bury the other warnings
_FEWEST_IF_USUAL = 6  # occurrences of a name that others may be typos of
_MOST_IF_RARE = 2  # occurrences of a name that may be a typo
_SHORTEST_NAME = 5  # characters; shorter names often differ by one letter on purpose

# Separators after a letter, or between a digit and a letter. Those between digits have a meaning.
_BETWEEN_WORDS = r"(?<=[^\W\d_])[\s_.-]+(?=[^\W_])|(?<=\d)[\s_.-]+(?=[^\W\d_])"


def _normalised(name: str) -> str:
    """A name without its case and separators, or a number in one spelling."""
    if re.fullmatch(r"[-+]?\d+(\.\d*)?", name):
        return str(float(name))
    joined = re.sub(_BETWEEN_WORDS, "", name.rstrip("."))
    return joined.casefold()


def _is_typo(rare: str, usual: str) -> bool:
    """Whether `rare` is `usual` with one letter dropped, doubled, or swapped with the next."""
    if len(usual) < _SHORTEST_NAME:
        return False
    typos = set()
    for position, letter in enumerate(usual):
        if not letter.isalpha():
            continue
        before = usual[:position]
        after = usual[position + 1 :]
        typos.add(before + after)
        typos.add(before + letter + letter + after)
        if after[:1].isalpha():
            typos.add(before + after[0] + letter + after[1:])
    return rare in typos


def misspelt_pairs(counts: Mapping[str, int]) -> list[tuple[str, str]]:
    """Pairs of names that differ only in their case, their separators or a typo.

    `counts` say how often each name occurs.

    >>> misspelt_pairs({"go": 9, "GO": 1, "CS+": 9, "CS-": 9})
    [('go', 'GO')]
    """
    normalised = {name: _normalised(name) for name, count in counts.items() if count}
    n_spellings = Counter(normalised.values())
    alike = [name for name in normalised if n_spellings[normalised[name]] > 1]
    pairs = []
    for first, second in combinations(alike, 2):
        if normalised[first] == normalised[second]:
            pairs.append((first, second))
    usual_names = [name for name in normalised if counts[name] >= _FEWEST_IF_USUAL]
    rare_names = [name for name in normalised if counts[name] <= _MOST_IF_RARE]
    for rare in rare_names:
        pairs += [(usual, rare) for usual in usual_names if _is_typo(rare, usual)]
    return pairs[:_MOST_PAIRS]
