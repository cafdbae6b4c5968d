"""The page in Chromium, at a desk's width and a phone's."""

import os
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

from shelljax import Fleet, Monitor, simulate
from shelljax.report import Report

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "<img src=x onerror=alert(1)>"
CHANNELS = [f"Generator_Stator_Winding_Phase{n}_Temperature_Average" for n in range(7)] + [MARKUP]

# Each chart's texts that overlap another or leave the chart, and whatever scrolls sideways.
MISPLACED = """() => {
  const found = [];
  for (const chart of document.querySelectorAll(".chart")) {
    const frame = chart.getBoundingClientRect();
    const texts = [...chart.querySelectorAll("svg text")]
      .map((node) => [node.textContent, node.getBoundingClientRect()])
      .filter(([text, box]) => text.trim() && box.width);
    texts.forEach(([text, a], index) => {
      if (a.left < frame.left - 1 || a.right > frame.right + 1 || a.top < frame.top - 1
          || a.bottom > frame.bottom + 1) found.push(`${text} is cut off`);
      for (const [other, b] of texts.slice(0, index)) {
        if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
            && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1)
          found.push(`${text} overlaps ${other}`);
      }
    });
  }
  for (const node of [document.documentElement, ...document.querySelectorAll(".scroll")])
    if (node.scrollWidth > node.clientWidth) found.push(`${node.tagName} scrolls sideways`);
  return found;
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("SHELLJAX_REQUIRE_BROWSER") else pytest.skip
        give_up(f"No browser to test the page in: none of {', '.join(BROWSERS)} is on PATH.")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture(scope="module", params=["monitor", "fleet"])
def written(request, tmp_path_factory):
    run = simulate.machine(3000)
    run = run.with_fault(simulate.Fault(start=2200, size=-12, channels=[2, 3]))
    run = run.with_fault(simulate.Fault(start=2600, stop=2640, size=300, channels=[7]))
    x, y = run.conditions, pl.DataFrame(run.responses, CHANNELS, orient="row")
    time = np.datetime64("2024-01-01T00") + 8 * np.arange(3000)
    parts = [[part[rows] for part in (x, y, time)] for rows in (slice(2000), slice(2000, None))]
    model = Monitor()
    if request.param == "fleet":
        names = (MARKUP, "North ridge, second row, turbine number seventeen")
        model, parts = Fleet(), [[dict.fromkeys(names, one) for one in part] for part in parts]
    model.fit(*parts[0][:2])
    x, y, time = parts[1]
    result = model.update(x, y, time=time)
    report = Report(model, title=MARKUP + "W" * 40).add(result, x, y)
    path = tmp_path_factory.mktemp("page") / "report.html"
    report.write(path)
    return path, len(report.figures()), result.events()


@pytest.mark.parametrize("width", [375, 1200])
def test_the_page_draws_offline_and_nothing_overlaps(browser, written, width):
    path, charts, events = written
    complaints, requests = [], []
    with browser.new_context(viewport={"width": width, "height": 800}, offline=True) as context:
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=120_000)

        assert complaints == []
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.url]
        assert page.locator(".chart").count() == charts
        assert page.locator(".chart:has(.trace path, .hm image)").count() == charts
        assert page.evaluate(MISPLACED) == []
        assert page.locator("img").count() == 0
        assert MARKUP in page.locator(".ytick text").all_text_contents()

        shown = page.locator("#events td.lead bdi").all_text_contents()
        assert sorted(shown) == sorted(event.id for event in events)
        link = page.locator(".verdict a").first
        assert link.text_content() in {event.id for event in events if event.open}
        link.click()
        assert page.locator("h3:target bdi").text_content() == link.text_content()
