"""The league: each of our methods against nilearn, on every real study of several subjects.

A contrast's score is the mean group t in the third of its locations, and at least two, that the
peers and our methods together rank highest, so the choice favours none. A ratio is a score over
that of the better peer. One ratio is noisy: judge a change by their mean and by the worst.

With arguments, it compares those methods and flags, and stores nothing:

    python -m benchmarks.league canonical "optimized --run-weights precision"
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

from .results import store
from .studies import METHODS, PEERS, TASKS, fit_study

LEAGUE = {name: task for name, task in TASKS.items() if len(task.folders) > 1}


def scores(effects):
    """Each method's score, from its effects (subjects × locations)."""
    t = pd.DataFrame(
        {name: stats.ttest_1samp(by_subject, 0).statistic for name, by_subject in effects.items()}
    )
    consensus = t.mean(axis=1)
    chosen = consensus.abs().nlargest(max(-(-len(t) // 3), 2)).index
    return t.loc[chosen].mul(np.sign(consensus[chosen]), axis=0).mean()


def league(methods=METHODS, tasks=LEAGUE):
    """Scores, with a row for each contrast. A method may be followed by flags."""
    rows = {}
    for name, task in tasks.items():
        fitted = {method: fit_study(task, *method.split()) for method in (*PEERS, *methods)}
        for label in task.contrasts:
            effects = {
                method: [maps[0] for maps in by_contrast[label]]
                for method, by_contrast in fitted.items()
            }
            rows[f"{name}: {label}"] = scores(effects)
    return pd.DataFrame(rows).T


def ratios(table):
    return table.div(table[list(PEERS)].max(axis=1), axis=0)


if __name__ == "__main__":
    table = league(sys.argv[1:] or METHODS)
    if not sys.argv[1:]:
        store("league-scores", table)
    print(ratios(table).round(2).to_string())
    print(ratios(table).agg(["mean", "min"]).round(3).to_string())
