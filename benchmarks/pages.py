"""Write the pages that show measured figures, from benchmarks/templates/ and docs/results/.

`python -m benchmarks.pages` does so without measuring anything. Edit the templates, not the pages.
"""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import jinja2
import pandas as pd

from .plots import draw_dots
from .results import PLOTS, stored

ROOT = Path(__file__).parents[1]
_TEMPLATES = Path(__file__).with_name("templates")
_HEADLINES = re.compile(r"(?<=<!-- headlines -->\n).*(?=<!-- end of headlines -->)", re.DOTALL)
# What the pages call the methods that the scripts fit.
_METHODS = {
    "nilearn-ols": "nilearn, OLS",
    "nilearn-ar1": "nilearn, AR(1)",
    "nilearn": "nilearn, AR(1)",
    "optimized": "The default",
    "spectral": "The default",
    "optimized --keep-z 0.94": "--keep-z 0.94",
    "optimized --volume-weights none": "--volume-weights none",
    "study": "The study's one shape",
    "study-local": "The study's local",
}


def number(value: float, digits: int = 2) -> str:
    """Rounded, with a true minus sign, and nothing where there is no figure.

    >>> number(-1.396), number(4200.4, 0), number(-0.001)
    ('−1.40', '4,200', '0.00')
    """
    if pd.isna(value):
        return ""
    return f"{value:z,.{digits}f}".replace("-", "−")


def percent(share: float, digits: int = 0) -> str:
    return f"{number(100 * share, digits)} %"


def span(values: pd.Series | pd.DataFrame, digits: int = 2) -> str:
    """From the least of the values to the greatest."""
    least = number(values.min(axis=None), digits)
    greatest = number(values.max(axis=None), digits)
    if least == greatest:
        return least
    return f"{least} to {greatest}"


def ending(table: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """The columns whose headings end so, without that ending."""
    chosen = table.loc[:, table.columns.str.endswith(suffix)]
    return chosen.rename(columns=lambda heading: heading.removesuffix(suffix))


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=_METHODS, index=_METHODS)


def markdown(table: pd.DataFrame, corner: str = "Case", digits: int | list[int] = 2) -> str:
    """A table with one figure a cell. `digits` may have an entry for each column."""
    if isinstance(digits, int):
        digits = [digits] * table.shape[1]
    table = _labelled(table)
    lines = [[corner, *table.columns], ["---", *["---:"] * table.shape[1]]]
    for name, row in table.iterrows():
        cells = [number(value, places) for value, places in zip(row, digits, strict=True)]
        lines.append([name, *cells])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _plot(tables, name: str, caption: str, axis: str, ideal=None, *, log=False, draw: bool) -> str:
    """The Markdown for a plot of one table, or of several by their titles."""
    panels = tables if isinstance(tables, Mapping) else {"": tables}
    if draw:
        labelled = {title: _labelled(table) for title, table in panels.items()}
        draw_dots(PLOTS / f"{name}.png", labelled, axis, ideal, log=log)
    return f"![{caption}](plots/{name}.png)"


def render_pages(*, draw: bool = False) -> dict[Path, str]:
    """Each page's text, by its path. With `draw`, its plots are also written."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.globals.update(results=stored, frame=pd.DataFrame)
    environment.filters.update(
        number=number,
        percent=percent,
        span=span,
        ending=ending,
        table=markdown,
        plot=partial(_plot, draw=draw),
    )
    pages = {}
    for template in environment.list_templates():
        pages[ROOT / "docs" / template.removesuffix(".jinja")] = environment.get_template(
            template
        ).render()
    headlines = pages.pop(ROOT / "docs" / "headlines.md")
    readme = ROOT / "README.md"
    pages[readme] = _HEADLINES.sub(lambda _: headlines, readme.read_text())
    return pages


if __name__ == "__main__":
    for path, text in render_pages(draw=True).items():
        path.write_text(text)
