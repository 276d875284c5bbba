"""A page of sections, none of whose figures can cost the results."""

import base64
import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from .._version import __version__
from ..errors import folded
from ..forks import in_forks
from ..io.files import write_whole
from .brain.viewer import Viewer, brainsprite
from .canvas import Picture

Figure = Picture | Viewer
_PHRASE = 24  # characters


def _apology(error: Exception) -> str:
    return f"A figure could not be drawn ({error!r}). The results are not affected."


@dataclass(frozen=True)
class Cell:
    """A value in a table. It may `link` somewhere, be `marked`, or unfold into `details`."""

    value: Any
    link: str | None = None
    marked: bool = False
    details: Sequence[str] = ()


@dataclass
class Section:
    """`weights` has a mapping for each row of a contrast, and `parts` unfold one by one.

    When the page is written, the `pictures` become `images`: an alt text and a PNG in base64.
    """

    title: str
    paragraphs: list[str] = field(default_factory=list)
    rows: Sequence[Mapping[str, Any]] = ()
    sortable: bool = False
    weights: Sequence[Mapping[str, float]] = ()
    viewers: list[Viewer] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    images: list[tuple[str, str]] = field(default_factory=list)
    parts: list["Section"] = field(default_factory=list)

    @property
    def worded(self) -> list[bool]:
        """For each column, whether it holds phrases, which may wrap."""
        columns = zip(*(row.values() for row in self.rows), strict=False)
        return [any(len(_text(_as_cell(v).value)) > _PHRASE for v in each) for each in columns]

    def draw(self, figure: Callable[..., Figure | Sequence[Figure]], *arguments: Any) -> "Section":
        try:
            drawn = figure(*arguments)
        except Exception as error:
            self.paragraphs.append(_apology(error))
            return self
        every = drawn if isinstance(drawn, Sequence) else [drawn]
        self.viewers += [each for each in every if isinstance(each, Viewer)]
        self.pictures += [each for each in every if isinstance(each, Picture)]
        return self


@dataclass
class Page:
    """`links` lead from their words to other pages. Without `warnings`, none are spoken of."""

    title: str
    subtitle: str
    warnings: Sequence[str] | None
    good_news: str | None = None
    links: Mapping[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)

    def add(self, title: str, *paragraphs: str, rows: Sequence[Mapping[str, Any]] = ()) -> Section:
        self.sections.append(Section(title, list(filter(None, paragraphs)), rows))
        return self.sections[-1]


def _as_cell(value: Any) -> Cell:
    return value if isinstance(value, Cell) else Cell(value)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
    return "–" if value is None else str(value)


def renamed(rows: Sequence[Mapping[str, Any]], headings: Mapping[str, str]) -> list[dict[str, Any]]:
    """The columns that have a heading, under it."""
    return [{heading: row[key] for key, heading in headings.items() if key in row} for row in rows]


def _scripts(page: Page) -> Iterator[str]:
    here = Path(__file__).parent
    if any(section.viewers for section in page.sections):
        yield brainsprite()
        yield (here / "viewer.js").read_text("utf-8")
    if any(section.sortable for section in page.sections):
        yield (here / "sort.js").read_text("utf-8")


def _allowance(script: str) -> str:
    """The page's policy lets these very scripts run, and nothing that a name could smuggle in."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _png_or_apology(picture: Picture) -> bytes | str:
    try:
        return picture.png()
    except Exception as error:
        return _apology(error)


def _pictures(page: Page) -> list[tuple[Section, Picture]]:
    sections = [part for section in page.sections for part in (section, *section.parts)]
    return [(section, picture) for section in sections for picture in section.pictures]


def _svg_if_possible(picture: Picture) -> bytes:
    """The page has the apology."""
    try:
        return picture.svg()
    except Exception:
        return b""


def _render(page: Page, cores: int) -> None:
    wanted = _pictures(page)
    found = in_forks(_png_or_apology, [picture for _, picture in wanted], cores)
    for (section, picture), png in zip(wanted, found, strict=True):
        if isinstance(png, str):
            section.paragraphs.append(png)
        else:
            section.images.append((picture.alt, base64.b64encode(png).decode()))


def _built(build: Callable[[], Page]) -> Page:
    try:
        return build()
    except Exception as error:
        failure = f"The report could not be made ({error!r}). The results are not affected."
        return Page("Report", "", [failure])


def write_page_and_figures(
    folder: Path, build: Callable[[], Page], name: str = "report.html", cores: int = 1
) -> list[Path]:
    """The page, and then each of its pictures as an SVG file in figures/, for a paper."""
    page = _built(build)
    paths = [write_page(folder, lambda: page, name, cores)]
    pictures = [picture for _, picture in _pictures(page)]
    drawn = zip(pictures, in_forks(_svg_if_possible, pictures, cores), strict=True)
    for number, (picture, svg) in enumerate(drawn, 1):
        title = re.sub(r"[^A-Za-z0-9]+", "-", picture.alt.rpartition(": ")[0])[:60].strip("-")
        if svg:
            (folder / "figures").mkdir(exist_ok=True)
            paths.append(write_whole(folder / f"figures/{number:02}_{title}.svg", svg))
    return paths


def write_page(
    folder: Path, build: Callable[[], Page], name: str = "report.html", cores: int = 1
) -> Path:
    page = _built(build)
    _render(page, cores)
    page.warnings = page.warnings and folded(page.warnings)
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    environment.filters |= {"text": _text, "cell": _as_cell}
    scripts = list(_scripts(page))
    text = environment.get_template("page.html.jinja").render(
        page=page,
        version=__version__,
        grounds=list(dict.fromkeys(v.ground for each in page.sections for v in each.viewers)),
        scripts=scripts,
        allowed=" ".join(map(_allowance, scripts)) or "'none'",
    )
    return write_whole(folder / name, text)
