"""The report in headless Chromium: on a phone, on a desktop and on paper."""

import html
import json
import os
import re
import subprocess
from dataclasses import replace

import pytest

from support.pages import example
from support.tools import needs

pytestmark = needs("chromium")

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
PHONE, DESKTOP, A4 = 360, 1280, 672  # CSS pixels; A4 without its margins

# A headless window cannot be as narrow as a phone, but a frame can.
MEASURE = """<script>
function measure(frame) {
  const page = frame.contentDocument, all = (query) => [...page.querySelectorAll(query)];
  const box = (element) => element.getBoundingClientRect();
  const inChart = (label) => {
    const inner = box(label), outer = box(label.closest(".chart"));
    return inner.left >= outer.left - 1 && inner.right <= outer.right + 1;
  };
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolled: all("pre, .scroll").filter(
      (x) => x.scrollWidth > x.clientWidth + 1 || x.scrollHeight > x.clientHeight + 1).length,
    verdictEnds: box(page.querySelector(".verdict")).bottom,
    labelPixels: Math.min(...all(".chart text").map((x) => box(x).height)),
    cutLabels: all(".chart text").filter((x) => !inChart(x)).map((x) => x.textContent),
    emptyCharts: all(".chart svg").filter((x) => !x.getBBox().width).length,
    brokenImages: all("img").filter((x) => !x.naturalWidth).length,
  };
}
onload = () => {
  document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(measure));
};
</script>"""


def chromium(folder, text, *options):
    (folder / "page.html").write_text(text, encoding="utf-8")
    command = ["chromium", *FLAGS, f"--user-data-dir={folder / 'profile'}", *options]
    command.append((folder / "page.html").as_uri())
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    """By page and width. In print, the rules for paper are put on the screen."""
    names = ("speed-pi", "resonance-lq-shift", "induction-drive")
    pages = {name: example(name).page().html() for name in names}
    pages["long words"] = replace(example("speed-pi").page(), description="x" * 500).html()
    cases = {(name, width): x for name, x in pages.items() for width in (PHONE, DESKTOP)}
    cases |= {(name, A4): x.replace("@media print", "@media all") for name, x in pages.items()}
    cases["planted", PHONE] = pages["long words"].replace("overflow-wrap: anywhere", "")
    frames = "".join(
        f'<iframe width="{width}" height="640" srcdoc="{html.escape(text)}"></iframe>'
        for (_, width), text in cases.items()
    )
    folder = tmp_path_factory.mktemp("browser")
    page = f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}<body>{frames}'
    dumped = chromium(folder, page, "--dump-dom", "--hide-scrollbars")
    return dict(zip(cases, json.loads(re.search("<body>(.*)</body>", dumped)[1]), strict=True))


@pytest.mark.parametrize("width", [PHONE, DESKTOP, A4])
def test_nothing_is_cut_off_or_too_small(layouts, width):
    for name, found in ((x, y) for (x, at), y in layouts.items() if at == width and x != "planted"):
        assert found["overflow"] == found["emptyCharts"] == found["brokenImages"] == 0, name
        assert found["cutLabels"] == [] and found["labelPixels"] >= 10, name
        assert found["verdictEnds"] < 640, name
        assert width != A4 or found["scrolled"] == 0, name  # paper does not scroll


def test_a_planted_overflow_is_seen(layouts):
    assert layouts["planted", PHONE]["overflow"] > 0


def test_it_prints_on_a_few_pages(tmp_path):
    pdf = tmp_path / "report.pdf"
    chromium(tmp_path, example("speed-pi").page().html(), f"--print-to-pdf={pdf}")
    assert 4 <= len(re.findall(rb"/Type\s*/Page\b", pdf.read_bytes())) <= 12
