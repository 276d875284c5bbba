"""Run a benchmark's sections, and keep each one's table in docs/results/ for the pages to show.

A section is a function that returns a DataFrame, a dict of rows, or a dict of single figures.
"""

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parents[1] / "docs" / "results"
PLOTS = RESULTS.with_name("plots")
_SINGLE = "value"  # the heading of a table that has one figure a row


def in_parallel(function: Callable, items: Iterable, chunksize: int = 1) -> list:
    """`map`, on all cores."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, items, chunksize=chunksize))


def _call(function: Callable):
    return function()


def call_all(cases: Mapping[str, Callable]) -> dict:
    """What each of the `cases` returns, by its name. They run on all cores."""
    return dict(zip(cases, in_parallel(_call, cases.values()), strict=True))


def _as_table(figures: pd.DataFrame | Mapping) -> pd.DataFrame:
    if isinstance(figures, pd.DataFrame):
        return figures
    if all(isinstance(row, Mapping | pd.Series) for row in figures.values()):
        return pd.DataFrame([dict(row) for row in figures.values()], list(figures))
    return pd.Series(figures).to_frame(_SINGLE)


def store(name: str, figures: pd.DataFrame | Mapping) -> None:
    """Print a section's figures, and write them to NAME.tsv."""
    table = _as_table(figures).astype(float)
    print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(
        RESULTS / f"{name}.tsv", sep="\t", na_rep="n/a", float_format="%.5g", index_label="case"
    )


def stored(name: str) -> pd.DataFrame | pd.Series:
    """The table that `store` wrote; a Series if it has one figure a row."""
    table = pd.read_csv(RESULTS / f"{name}.tsv", sep="\t", index_col="case", dtype={"case": str})
    if list(table.columns) == [_SINGLE]:
        return table[_SINGLE]
    return table


def run_sections(script: str, sections: Mapping[str, Callable], *arguments) -> None:
    """Run and store the sections that the command line names, or else all of them."""
    names = sys.argv[1:] or list(sections)
    unknown = [name for name in names if name not in sections]
    if unknown:
        raise SystemExit(f"There is no section {unknown[0]!r}. Choose from: {', '.join(sections)}.")
    for name in names:
        start = time.perf_counter()
        store(f"{Path(script).stem}-{name}", sections[name](*arguments))
        print(f"That took {time.perf_counter() - start:.0f} s.", flush=True)
