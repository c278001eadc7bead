"""The report in a real browser."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from lightning_vrld.report import html, tables
from lightning_vrld.uncertainty.summary import SliceResult

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = '=1+1</script><!--<img src=x onerror="document.title=1">'
USUAL = {"flags": "", "seconds": 1, "peak_memory_mb": 1, "coverage_50": 0.4, "coverage_90": 0.8}
USUAL |= dict.fromkeys(html.MEASURES, 0.8) | {"holdout_sight": 1, "left_out": "2 of 9 views"}
LAPTOP, PHONE = (1280, 900), (375, 720)
ROWS, COLUMNS = np.indices((40, 60), dtype=np.float32)

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


def ramp(number):
    """Each pixel's value says where it is, and of which slice."""
    mean, std = 1000 * number + 10 * COLUMNS + ROWS - 200, 1 + COLUMNS / 10
    maps = {"reconstruction": mean, "baseline": mean / 2, "target": mean + 7, "std": std}
    maps["deviations"] = np.stack([ROWS, -ROWS])
    flags = {"flags": "missing_wedge" * (number == 2), "assumed": f"the axis is at {number}"}
    return SliceResult(maps, USUAL | {"name": "a" * 90, "slice": number} | flags)


def written(previews, failures=()):
    path = Path("report.html").resolve()
    html.write_report(path, tables.summary_of([p["row"] for p in previews], failures), previews)
    return path


@pytest.fixture(scope="module")
def browser():
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=flags)


@pytest.fixture
def opened(browser):
    """Open a page with no network. It must ask for nothing, and raise no error."""
    pages, faults = [], []

    def open_page(path=None, size=LAPTOP, **options):
        path = path or written([html.preview(ramp(n), 3, "FBP") for n in range(3)])
        viewport = dict(zip(("width", "height"), size, strict=True))
        pages.append(page := browser.new_page(viewport=viewport, offline=True, **options))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
        page.goto(path.as_uri())
        return settled(page)

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def settled(page):
    expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false", timeout=30_000)
    return page


def place(page, across, down, panel="reconstruction"):
    canvas = page.locator(f"#panel-{panel} canvas")
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def read(page, *where):
    """Point at a share of a panel's width and height, and return the numbers that are shown."""
    page.mouse.move(*place(page, *where))
    text = settled(page).inner_text("#readout").replace("90%", "")
    return [float(number) for number in re.findall(r"-?[\d.]+", text)]


def drag(page, start, end):
    page.mouse.move(*place(page, *start))
    page.mouse.down()
    page.mouse.move(*place(page, *end), steps=3)
    page.mouse.up()
    return settled(page)


def grey(page, across, down):
    """Read a copy, as the browser warns of a canvas that is read again and again."""
    return settled(page).eval_on_selector(
        "#panel-reconstruction canvas",
        """(c, [x, y]) => {
            const copy = new OffscreenCanvas(c.width, c.height).getContext("2d");
            copy.drawImage(c, 0, 0);
            return copy.getImageData(x * c.width, y * c.height, 1, 1).data[0];
        }""",
        [across, down],
    )


def press(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()
    return settled(page)


def test_the_pointer_reads_true_values_in_every_slice_and_sample(opened):
    page, where, half = opened(), (45.5 / 60, 10.5 / 40), 1.645 * 5.5
    expected = [10, 45, 260, 5.5, 260 - half, 260 + half, 267]
    assert read(page, *where) == pytest.approx(expected, abs=0.2)
    page.mouse.wheel(0, 100)
    expect(page.locator("#title")).to_contain_text("slice 1")
    assert read(page, *where)[2] == pytest.approx(1260, abs=0.2)
    page.keyboard.press("ArrowLeft")
    assert read(press(page, "Sample 1"), *where)[6] == pytest.approx(270, abs=0.3)
    page.keyboard.press("s")
    assert read(page, *where)[6] == pytest.approx(250, abs=0.3)
    caption = press(page, "Flick").locator("#panel-reconstruction figcaption")
    for number in (2, 1):
        expect(caption).to_have_text(f"Sample {number}")


def test_zoom_and_pan_move_all_panels_together(opened):
    page = opened()
    before, shade = read(page, 30.5 / 60, 20.5 / 40)[:2], grey(page, 0.9, 0.1)
    page.keyboard.down("Control")
    for _ in range(3):
        page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    assert read(page, 30.5 / 60, 20.5 / 40)[:2] == before == [20, 30]
    column = 30.5 + (0.9 * 60 - 30.5) / np.exp(0.75)
    assert [read(page, 0.9, 0.52, p)[1] for p in ("target", "std")] == [int(column)] * 2
    assert grey(page, 0.9, 0.1) < shade - 5
    grabbed = read(page, 0.3, 0.3)[:2]
    assert read(drag(page, (0.3, 0.3), (0.6, 0.7)), 0.6, 0.7, "error")[:2] == grabbed
    assert grey(press(page, "Reset"), 0.9, 0.1) == shade


def test_the_window_is_typed_or_dragged_and_lasts_through_the_slices(opened):
    page, where = opened(), (45.5 / 60, 10.5 / 40)
    page.fill("#low", "160")
    page.fill("#high", "360")
    assert grey(page, *where) == pytest.approx(128, abs=4)
    drag(press(page, "Window"), (0.5, 0.2), (0.5, 0.6))
    assert 20 < grey(page, *where) < 110
    page.locator("#slice").fill("2")
    assert grey(page, *where) == 255


def test_a_profile_follows_the_line_with_its_band(opened):
    page = drag(press(opened(), "Profile"), (10.5 / 60, 5.5 / 40), (50.5 / 60, 35.5 / 40))
    assert "From row 5, column 10 to row 35, column 50" in page.inner_text("#legend")
    mean, band = (
        np.array([p.split(",") for p in page.get_attribute(name, "points").split()], float)[:, 1]
        for name in ("#line-mean", "#band")
    )
    unit = (mean[0] - mean[-1]) / (10 * 40 + 30)
    assert len(mean) == 51
    widths = (band[::-1] - band)[[0, 50]] / unit
    assert widths == pytest.approx(2 * 1.645 * np.array([2, 6]), abs=0.5)


@pytest.mark.parametrize("size", [LAPTOP, (1180, 820), PHONE])
def test_nothing_is_clipped_and_the_findings_come_first(opened, size):
    page = opened(size=size, has_touch=True)
    for name in ("html", "#table"):
        assert page.eval_on_selector(name, "e => e.scrollWidth <= e.clientWidth")
    findings, viewer = (page.locator(name) for name in ("#findings", "#viewer"))
    assert findings.bounding_box()["y"] < viewer.bounding_box()["y"]
    for words in ("The axis is at 0", "widened 1.25 times", "A wedge of angles was not measured"):
        assert words in findings.inner_text()
    assert "slice 2" in press(page, "1 of 3 slices").inner_text("#title")
    page.touchscreen.tap(*place(page, 45.5 / 60, 10.5 / 40))
    expect(page.locator("#readout")).to_contain_text("Row 10, column 45")


def test_a_thousand_slices_sort_and_show_and_names_stay_text(opened, head):
    image = head(256)
    maps = dict.fromkeys(("reconstruction", "baseline", "target"), image) | {"std": image / 50}
    one = html.preview(SliceResult(maps, {}), 1000, "FBP")
    rows = [USUAL | {"name": "a", "slice": n, "psnr": 200 - abs(n - 500) / 3} for n in range(1000)]
    rows[500] |= dict.fromkeys(("name", "label", "assumed"), HOSTILE)
    path = written([one | {"row": row} for row in rows], {HOSTILE: HOSTILE})
    assert path.stat().st_size < 25e6
    page = press(press(opened(path), "PSNR, dB"), "PSNR, dB")
    page.locator("tbody tr").first.click()
    assert settled(page).inner_text("#title") == f"{HOSTILE}, slice 500 ({HOSTILE})"
    assert HOSTILE in page.inner_text("#findings")
    assert (page.locator("tbody tr").count(), page.locator("img").count()) == (1000, 0)
    assert page.eval_on_selector("#coverage polyline", "line => line.points.length") == 3
    assert "each pixel is the mean of 4 by 4" in page.inner_text("#coarse")
    row, column, value = read(page, 0.4, 0.6)[:3]
    block = image[int(row) // 4 * 4 :, int(column) // 4 * 4 :][:4, :4]
    assert value == pytest.approx(block.mean(), abs=0.004)
