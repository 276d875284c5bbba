"""A page is the same however many processes draw it, and whatever becomes of them."""

import os
import sys

import pytest

from nipype_dmopt.forks import in_forks
from nipype_dmopt.report.canvas import Picture, curves
from nipype_dmopt.report.page import Page, write_page


def page_of_lines():
    page = Page("Lines", "", None)
    for slope in range(6):
        page.add(f"Slope {slope}").draw(curves, "line", ("x", "y"), {"a": ([0, 1], [0, slope])})
    page.add("Broken").draw(Picture, "broken", lambda axes: 1 / 0)
    page.sections[0].parts.append(page.sections.pop(1))
    return page


def test_cores_change_nothing_and_a_broken_figure_costs_only_itself(tmp_path):
    alone, shared = (write_page(tmp_path, page_of_lines, f"{n}.html", n) for n in (1, 2))
    assert alone.read_text() == shared.read_text()
    assert shared.read_text().count("data:image/png") == 6
    assert "could not be drawn (ZeroDivisionError" in shared.read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_the_work_is_shared_and_keeps_its_order():
    items_and_pids = in_forks(lambda item: (item, os.getpid()), range(10), 3)
    assert [item for item, _ in items_and_pids] == list(range(10))
    assert len({process for _, process in items_and_pids}) == 3


def test_the_share_of_a_process_that_dies_is_still_done():
    parent = os.getpid()
    returned = in_forks(lambda item: item if os.getpid() == parent else os._exit(1), range(10), 2)
    assert returned == list(range(10))
