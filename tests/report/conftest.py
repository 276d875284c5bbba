"""Pages in a real Chromium, at a phone's width."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.helpers import need


@pytest.fixture(scope="package")
def chromium():
    need(shutil.which("chromium"), "Chromium")
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        yield browser
        browser.close()


@pytest.fixture
def tab(chromium):
    """At the end, it has asked for nothing but the pages themselves, and has seen no error."""
    context, trouble = chromium.new_context(viewport={"width": 375, "height": 800}), []
    tab = context.new_page()

    def requested(request):
        is_a_page = request.is_navigation_request() and request.url.startswith("file:")
        if not is_a_page and not request.url.startswith("data:"):
            trouble.append(request.url)

    tab.on("request", requested)
    tab.on("console", lambda line: line.type in ("error", "warning") and trouble.append(line.text))
    tab.on("pageerror", trouble.append)
    tab.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    yield tab
    context.close()
    assert trouble == []


@pytest.fixture
def opened(tab):
    """Gives a page's text, once it is seen to be whole and no wider than the window."""

    def text_of(page, figures):
        tab.goto(Path(page).absolute().as_uri())
        seen = tab.evaluate("""() => {
            for (const each of document.querySelectorAll("details")) each.open = true;
            const images = [...document.images], root = document.documentElement;
            const readouts = [...document.querySelectorAll(".viewer output")];
            return {
                text: document.body.innerText,
                figures: images.length + readouts.length,
                broken: images.filter(each => !each.naturalWidth || !each.alt).length
                    + readouts.filter(each => !each.textContent.startsWith("At (")).length,
                overflow: root.scrollWidth - root.clientWidth,
            };
        }""")
        assert seen["figures"] >= figures and seen["broken"] == seen["overflow"] == 0
        assert "could not be" not in seen["text"] and "n(s)" not in seen["text"]
        return seen["text"]

    return text_of
