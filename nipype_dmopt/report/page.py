"""An HTML page of sections. A figure that fails never stops the results from being written.

A report's module builds a `Page`, and `write_page` draws its pictures and fills page.html.jinja.
An error in building the page or in drawing a figure becomes an apology on the page.
"""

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
from .brain.viewer import Underlay, Viewer, brainsprite
from .canvas import Picture

Figure = Picture | Viewer
Row = Mapping[str, Any]  # a table's values or `Cell`s, by their headings

_LONGEST_UNWRAPPED_CELL = 24  # characters; a column with a longer one holds phrases
_LONGEST_FILE_TITLE = 60  # characters of a picture's title that go into its file's name
_FULL_NUMBERS_FROM = 1000  # from here on, three significant digits would need an exponent


@dataclass(frozen=True)
class Cell:
    """A value in a table. It may `link` somewhere, be marked, or unfold into `details`."""

    value: Any
    link: str | None = None
    is_marked: bool = False
    details: Sequence[str] = ()


@dataclass
class Section:
    """A titled part of a page, with paragraphs, figures and at most one table.

    `rows` are the table's. `weights` shows a contrast: for each of its rows, the weights by name.
    `parts` are subsections, which the reader can unfold.
    When the page is written, the `pictures` become `images`: an alt text and a PNG in base64.
    """

    title: str
    paragraphs: list[str] = field(default_factory=list)
    rows: Sequence[Row] = ()
    is_sortable: bool = False
    weights: Sequence[Mapping[str, float]] = ()
    viewers: list[Viewer] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    images: list[tuple[str, str]] = field(default_factory=list)
    parts: list["Section"] = field(default_factory=list)

    @property
    def is_prose_column(self) -> list[bool]:
        """For each column of the table, whether it holds phrases, which may wrap."""
        values_by_row = [row.values() for row in self.rows]
        columns = zip(*values_by_row, strict=False)
        return [any(map(_is_phrase, column)) for column in columns]

    def draw(
        self, make_figures: Callable[..., Figure | Sequence[Figure]], *arguments: Any
    ) -> "Section":
        """Add the figures that `make_figures(*arguments)` returns, or an apology if it fails."""
        try:
            figures = make_figures(*arguments)
        except Exception as error:
            self.paragraphs.append(_apology(error))
            return self
        if not isinstance(figures, Sequence):
            figures = [figures]
        for figure in figures:
            if isinstance(figure, Viewer):
                self.viewers.append(figure)
            elif isinstance(figure, Picture):
                self.pictures.append(figure)
        return self


@dataclass
class Page:
    """A report's title, warnings and sections.

    `links` has the addresses of other pages, by their text. An empty list of `warnings` makes the
    page say that there are none; with None, they are not spoken of.
    """

    title: str
    subtitle: str
    warnings: Sequence[str] | None
    good_news: str | None = None
    links: Mapping[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)

    def add(self, title: str, *paragraphs: str, rows: Sequence[Row] = ()) -> Section:
        """Add a section at the end, and return it. Empty paragraphs are left out."""
        section = Section(title, list(filter(None, paragraphs)), rows)
        self.sections.append(section)
        return section


def with_colon(before: str, after: str) -> str:
    """Join two parts of a title by a colon, unless either is empty.

    >>> with_colon("Single trials", "sub-01"), with_colon("Single trials", "")
    ('Single trials: sub-01', 'Single trials')
    """
    if before and after:
        return f"{before}: {after}"
    return before or after


def under_headings(rows: Sequence[Row], headings: Mapping[str, str]) -> list[dict[str, Any]]:
    """Return the rows with only the columns that have a heading, under it and in its order.

    >>> under_headings([{"dof": 12, "path": "a.nii"}], {"dof": "Degrees of freedom"})
    [{'Degrees of freedom': 12}]
    """
    table = []
    for row in rows:
        table.append({heading: row[key] for key, heading in headings.items() if key in row})
    return table


def _apology(error: Exception) -> str:
    return f"A figure could not be drawn ({error!r}). The results are not affected."


def _as_cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(value)


def _as_text(value: Any) -> str:
    """Format a value for a table: a float has three significant digits, and None is a dash."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if abs(value) < _FULL_NUMBERS_FROM:
        return f"{value:.3g}"
    return f"{value:,.0f}"


def _is_phrase(value: Any) -> bool:
    text = _as_text(_as_cell(value).value)
    return len(text) > _LONGEST_UNWRAPPED_CELL


def _scripts(page: Page) -> Iterator[str]:
    """Yield the text of each script that the page needs."""
    folder = Path(__file__).parent
    if any(section.viewers for section in page.sections):
        yield brainsprite()
        yield (folder / "viewer.js").read_text("utf-8")
    if any(section.is_sortable for section in page.sections):
        yield (folder / "sort.js").read_text("utf-8")


def _script_policy(scripts: Sequence[str]) -> str:
    """Return the `script-src` of the page's content security policy.

    It lets these very scripts run, by their hashes, and nothing that a name could smuggle in.
    """
    hashes = []
    for script in scripts:
        digest = hashlib.sha256(script.encode()).digest()
        hashes.append(f"'sha256-{base64.b64encode(digest).decode()}'")
    return " ".join(hashes) or "'none'"


def _underlays(page: Page) -> list[Underlay]:
    """Return the viewers' underlays, each once, since the page stores one for all its maps."""
    underlays = []
    for section in page.sections:
        underlays += [viewer.underlay for viewer in section.viewers]
    return list(dict.fromkeys(underlays))


def _placed_pictures(page: Page) -> list[tuple[Section, Picture]]:
    """Return every picture in the page's order, with the section or part that shows it."""
    placed = []
    for section in page.sections:
        for part in (section, *section.parts):
            placed += [(part, picture) for picture in part.pictures]
    return placed


def _png_or_apology(picture: Picture) -> bytes | str:
    try:
        return picture.png()
    except Exception as error:
        return _apology(error)


def _svg_or_nothing(picture: Picture) -> bytes:
    try:
        return picture.svg()
    except Exception:
        return b""  # the page has the apology


def _draw_images(page: Page, cores: int) -> None:
    """Fill each section's `images` from its `pictures`."""
    placed = _placed_pictures(page)
    pictures = [picture for _, picture in placed]
    outcomes = in_forks(_png_or_apology, pictures, cores)
    for (section, picture), outcome in zip(placed, outcomes, strict=True):
        if isinstance(outcome, str):
            section.paragraphs.append(outcome)
        else:
            encoded = base64.b64encode(outcome).decode()
            section.images.append((picture.alt, encoded))


def _page_or_apology(build: Callable[[], Page]) -> Page:
    try:
        return build()
    except Exception as error:
        failure = f"The report could not be made ({error!r}). The results are not affected."
        return Page("Report", "", [failure])


def _svg_name(number: int, picture: Picture) -> str:
    """Return a file name from the picture's number and the title that starts its alt text."""
    title = picture.alt.rsplit(": ", 1)[0]
    hyphenated = re.sub(r"[^A-Za-z0-9]+", "-", title)
    stem = hyphenated[:_LONGEST_FILE_TITLE].strip("-")
    return f"{number:02}_{stem}.svg"


def write_page(
    folder: Path, build: Callable[[], Page], name: str = "report.html", cores: int = 1
) -> Path:
    """Write the page that `build` returns as one HTML file, which opens offline."""
    page = _page_or_apology(build)
    _draw_images(page, cores)
    if page.warnings:
        page.warnings = folded(page.warnings)
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    environment.filters |= {"text": _as_text, "cell": _as_cell}
    scripts = list(_scripts(page))
    html = environment.get_template("page.html.jinja").render(
        page=page,
        version=__version__,
        underlays=_underlays(page),
        scripts=scripts,
        script_policy=_script_policy(scripts),
    )
    return write_whole(folder / name, html)


def write_page_and_figures(
    folder: Path, build: Callable[[], Page], name: str = "report.html", cores: int = 1
) -> list[Path]:
    """Write the page, and then each of its pictures as an SVG file in figures/, for a paper.

    The page's path is the first that is returned.
    """
    page = _page_or_apology(build)
    paths = [write_page(folder, lambda: page, name, cores)]
    pictures = [picture for _, picture in _placed_pictures(page)]
    svgs = in_forks(_svg_or_nothing, pictures, cores)
    figures_folder = folder / "figures"
    for number, (picture, svg) in enumerate(zip(pictures, svgs, strict=True), start=1):
        if svg:
            figures_folder.mkdir(exist_ok=True)
            paths.append(write_whole(figures_folder / _svg_name(number, picture), svg))
    return paths
