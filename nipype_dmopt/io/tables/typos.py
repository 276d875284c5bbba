"""Names that were probably meant to be one: of conditions, and of subjects' groups."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

_MOST_NAMED = 10


def _plain(name: str) -> str:
    if re.fullmatch(r"[-+]?\d+(\.\d*)?", name):
        return str(float(name))
    between_words = r"(?<=[^\W\d_])[\s_.-]+(?=[^\W_])|(?<=\d)[\s_.-]+(?=[^\W\d_])"
    return re.sub(between_words, "", name.rstrip(".")).casefold()


def _is_typo(rare: str, usual: str) -> bool:
    """One letter is dropped, doubled, or swapped with the next."""
    swaps = {
        usual[:i] + usual[i + 1] + usual[i] + usual[i + 2 :]
        for i in range(len(usual) - 1)
        if usual[i : i + 2].isalpha()
    }
    drops = {usual[:i] + usual[i + 1 :] for i in range(len(usual)) if usual[i].isalpha()}
    doubles = {usual[:i] + usual[i] + usual[i:] for i in range(len(usual)) if usual[i].isalpha()}
    return len(usual) > 4 and rare in swaps | drops | doubles


def misspelt_pairs(counts: Mapping[str, int]) -> list[tuple[str, str]]:
    """`counts` say how often each name occurs.

    >>> misspelt_pairs({"go": 9, "GO": 1, "CS+": 9, "CS-": 9})
    [('go', 'GO')]
    """
    plain = {name: _plain(name) for name, count in counts.items() if count}
    shared = Counter(plain.values())
    alike = [name for name in plain if shared[plain[name]] > 1]
    pairs = [(a, b) for a, b in combinations(alike, 2) if plain[a] == plain[b]]
    usual = [name for name in plain if counts[name] >= 6]
    pairs += [(b, a) for a in plain if counts[a] <= 2 for b in usual if _is_typo(a, b)]
    return pairs[:_MOST_NAMED]
