"""A page of sections, none of whose figures can cost the results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from .._version import __version__
from ..io.files import write_whole
from .canvas import Picture


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    rows: Sequence[Mapping[str, Any]] = ()

    def draw(self, figure: Callable[..., Picture | list[Picture]], *arguments: Any) -> "Section":
        try:
            drawn = figure(*arguments)
            self.pictures += drawn if isinstance(drawn, list) else [drawn]
        except Exception as error:
            self.paragraphs.append(
                f"A figure could not be drawn ({error!r}). The results are not affected."
            )
        return self


@dataclass
class Page:
    title: str
    subtitle: str
    warnings: Sequence[str]
    sections: list[Section] = field(default_factory=list)

    def add(self, title: str, *paragraphs: str, rows: Sequence[Mapping[str, Any]] = ()) -> Section:
        self.sections.append(Section(title, list(paragraphs), rows=rows))
        return self.sections[-1]


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
    return "–" if value is None else str(value)


def renamed(rows: Sequence[Mapping[str, Any]], headings: Mapping[str, str]) -> list[dict[str, Any]]:
    """The columns that have a heading, under it."""
    return [{heading: row[key] for key, heading in headings.items() if key in row} for row in rows]


def write_page(folder: Path, build: Callable[[], Page]) -> Path:
    """Write report.html."""
    try:
        page = build()
    except Exception as error:
        page = Page(
            "Report",
            "",
            [f"The report could not be made ({error!r}). The results are not affected."],
        )
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    environment.filters["cell"] = _cell
    text = environment.get_template("page.html.jinja").render(page=page, version=__version__)
    return write_whole(folder / "report.html", text)
