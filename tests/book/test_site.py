"""The built book, in Chromium. `make site` runs these."""

import csv
import functools
import http.server
import os
import re
import shutil
import threading
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
import yaml
from addresses import repository

SITE = Path(os.environ.get("IPMBOOK_SITE", ""))
ROOT = Path(__file__).parents[2]
SOURCES = sorted(ROOT.glob("book/**/*.md"))
AREAS = [x for x in SOURCES if x.stem.startswith("api-")]
pytestmark = pytest.mark.skipif(not SITE.name, reason="needs the built book in IPMBOOK_SITE")

# Mathematics is set, the fonts that it asked for have come, and no colour is still changing.
SETTLED = """async () => {
  await window.MathJax?.startup?.promise;
  document.body.getBoundingClientRect();
  await document.fonts.ready;
  const changing = document.getAnimations().filter((x) => x instanceof CSSTransition);
  await Promise.allSettled(changing.map((x) => x.finished));
}"""

FAULTS = """() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const prose = document.querySelector("article").cloneNode(true);
  prose.querySelectorAll("pre, code, mjx-container").forEach((x) => x.remove());
  return {
    images: all("article img")
      .filter((x) => !x.naturalWidth || !x.alt || /^_images|\\.png$/.test(x.alt))
      .map((x) => x.src.slice(0, 80)),
    mathematics: all(".math").filter((x) => !x.querySelector("mjx-container"))
      .concat(all("mjx-merror")).map((x) => x.textContent),
    markup: prose.textContent
      .match(/\\{(glue|cite|doc)[:}].{0,30}|\\$\\\\.{0,30}|\\\\\\(.{0,30}|={5}/g) ?? [],
    warnings: all(".stderr, .traceback").map((x) => x.textContent),
    walls: all(".cell_output pre").filter((x) => x.textContent.split("\\n").length > 40)
      .map((x) => x.textContent.slice(0, 80)),
  };
}"""

# Text with less than 2:1 of contrast against the nearest opaque background.
FAINT = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const light = ([r, g, b]) =>
    0.05 + [[r, 0.21], [g, 0.72], [b, 0.07]].reduce((y, [x, w]) => y + w * (x / 255) ** 2.2, 0);
  const behind = (x) => {
    const colour = channels(getComputedStyle(x).backgroundColor);
    return (colour[3] ?? 1) === 1 ? colour : behind(x.parentElement);
  };
  return [...document.querySelectorAll("article :is(p, td, th, pre, li)")]
    .filter((x) => Math.abs(Math.log2(
      light(channels(getComputedStyle(x).color)) / light(behind(x)))) < 1)
    .map((x) => x.textContent.slice(0, 60));
}"""


FIGURES = """() => [...document.querySelectorAll(".figures tbody tr")].map((row) =>
  [0, 1, 2, 5].map((i) => row.cells[i].textContent.trim().replaceAll("\u2019", "'")))"""


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def home():
    handler = functools.partial(Quiet, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "Install Chromium, or give its path in CHROMIUM."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, home):
    """It fails the test if anything is missing, is fetched from elsewhere, or throws."""
    page, faults = browser.new_page(), []
    page.route(lambda url: not url.startswith(home), lambda route: route.abort())
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.on("response", lambda response: response.status < 400 or faults.append(response.url))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    yield page
    found = list(faults)
    page.close()
    assert found == []


def visit(page, address):
    """A quiet network is no sign that a page is ready: on a busy machine its scripts run later."""
    page.goto(address, wait_until="load")
    page.evaluate(SETTLED)


def place(source, suffix=".html"):
    return source.relative_to(ROOT).with_suffix(suffix).as_posix()


@functools.cache
def text(path):
    return path.read_text(encoding="utf-8")


def exists(link):
    parts = urlsplit(link)
    path = SITE / unquote(parts.path).lstrip("/")
    return path.is_file() and (
        not parts.fragment or f'id="{unquote(parts.fragment)}"' in text(path)
    )


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)
def test_a_page_is_whole(page, home, source):
    visit(page, f"{home}/{place(source)}")
    assert {kind: found for kind, found in page.evaluate(FAULTS).items() if found} == {}
    links = set(page.evaluate("[...document.querySelectorAll('a[href]')].map((a) => a.href)"))
    assert [link for link in links if link.startswith(home) and not exists(link)] == []
    if "{code-cell}" in text(source):
        assert f"{home}/_sources/{place(source, '.ipynb')}" in links
        notebook = nbformat.read(SITE / "_sources" / place(source, ".ipynb"), 4)
        nbformat.validate(notebook)
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        assert re.findall(r"\{[a-z:]+\}`|```\{.*", prose) == []
        figures = page.locator("article .cell_output img:not([src^='data:'])")  # not a report's own
        assert prose.count("**Figure.**") == figures.count() + page.locator(".ipm-slider").count()
        ours = repository(source.parent)
        wanted = {ours.binder(source.stem), ours.colab(source.stem)} - {None} if ours else set()
        assert {x for x in links if re.search(r"//(mybinder|colab)\.", x)} == wanted
    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_function("document.documentElement.scrollWidth <= 375")


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_text_stands_out_in_either_theme(page, home, theme):
    page.emulate_media(color_scheme=theme)
    for source in SOURCES:
        visit(page, f"{home}/{place(source)}")
        assert page.get_attribute("html", "data-theme") == theme
        assert page.evaluate(FAINT) == [], source.stem


def test_search_finds_a_chapter(page, home):
    visit(page, f"{home}/search.html?q=bifurcation")
    page.wait_for_selector("#search-results :text('Search finished')")
    assert page.locator("#search-results a[href*='density-dependence']").count() > 0
    assert page.locator("#search-results li").count() > 1


def test_the_menu_opens_on_a_phone(page, home):
    page.set_viewport_size({"width": 375, "height": 700})
    visit(page, f"{home}/book/index.html")
    page.click(".bd-header-article .primary-toggle")
    with page.expect_navigation():
        page.click("dialog[open] a[href='foundations/what-is-an-ipm.html']")
    assert page.title().startswith("1. What is an IPM?")


def test_the_csv_has_every_figure_of_the_audit(page, home):
    with (SITE / "reproduction.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 100
    shown = []
    for source in (x for x in SOURCES if "```{claims}" in text(x)):
        visit(page, f"{home}/{place(source)}")
        shown += page.evaluate(FIGURES)
    columns = ["where", "quantity", "published", "verdict"]
    assert sorted(shown) == sorted([row[x] for x in columns] for row in rows)
    assert {row["verdict"] for row in rows if row["data"] == "synthetic"} <= {"not tested"}


def test_every_old_address_leads_to_its_page(home, browser):
    moved = yaml.safe_load(text(ROOT / "_config.yml"))["sphinx"]["config"]["redirects"]
    for old, new in moved.items():
        assert new in text(SITE / f"{old}.html") and (SITE / "book" / new).is_file()
    with browser.new_page() as page:
        page.goto(f"{home}/book/roe-deer.html#exercises", wait_until="commit")
        page.wait_for_url(f"{home}/book/heterogeneity/roe-deer.html#exercises")


def test_a_slider_shows_one_frame_and_moves_by_the_keyboard(page, home):
    with_sliders = [x for x in SOURCES if "ipm.plot.slider(" in text(x)]
    assert len(with_sliders) >= 3
    for source in with_sliders:
        visit(page, f"{home}/{place(source)}")
        frame, seen = page.locator(".ipm-slider img:visible"), set()
        for key in ["Home", "End"]:
            page.press(".ipm-slider input", key)
            assert frame.get_attribute("data-value") == page.inner_text(".ipm-slider output")
            seen.add(frame.get_attribute("src"))
        assert len(seen) == 2


def test_a_solution_opens_with_its_words_and_its_code(page, home):
    visit(page, f"{home}/book/foundations/what-is-an-ipm.html")
    solution = page.locator(".admonition.solution").first
    closed = solution.bounding_box()["height"]
    solution.locator(".admonition-title").click()
    page.evaluate(SETTLED)
    assert solution.bounding_box()["height"] > closed + 200
    assert solution.locator(".cell_output").is_visible()


def test_a_chapter_and_an_entry_lead_to_each_other(page, home):
    visit(page, f"{home}/book/foundations/census-to-growth-rate.html")
    for within in ["#summary", ".cell_input"]:
        assert page.locator(f"{within} a[href$='#ipmbook.fit_rate']").count() > 0
    visit(page, f"{home}/book/reference/api-fitting.html")
    entry = page.locator("dl:has(> dt[id='ipmbook.fit_rate'])")
    assert entry.locator("a[href*='census-to-growth-rate.html']").count() > 0


def test_every_function_and_class_has_an_example_and_its_source(page, home):
    for source in AREAS:
        visit(page, f"{home}/{place(source)}")
        entries = "dl.py:is(.function, .class, .exception, .method)"
        assert page.locator(entries).count() > 0
        for lacking in [":not(:has(> dt .viewcode-link))", ":not(:has(> dd .highlight))"]:
            assert page.locator(f"{entries}{lacking} > dt").all_inner_texts() == []


@pytest.mark.parametrize("source", AREAS, ids=lambda path: path.stem)
def test_an_entry_reads_as_its_docstring_was_meant(source):
    markup = text(SITE / place(source))
    assert "Alias for field number" not in markup
    # Napoleon takes the words before a colon, in the first line about an attribute, for its type.
    assert '>Type<span class="colon">' not in markup
    # It does the same with all but the last of several attributes on one line.
    assert "<em>,</em>)" not in markup
