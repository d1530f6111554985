"""The page in headless Chromium."""

import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from playwright.async_api import async_playwright, expect

from fedlsq.services.monitor.feed import Update
from fedlsq.services.monitor.web import serving
from support.processes import PATIENCE, free_address
from support.watching import (
    ENDLESS,
    MARKUP_NAME,
    board_of,
    page_address,
    round_event,
    rounds,
    site,
    slow_shards,
    status,
)

pytestmark = pytest.mark.browser

PHONE = {"width": 360, "height": 740}
# How many columns of the canvas hold the colour of the error's curve.
CURVE_WIDTH = """() => {
  const canvas = document.querySelector("#chart canvas");
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const columns = new Set();
  for (let i = 0; i < data.length; i += 4)
    if (data[i] == 0x25 && data[i + 1] == 0x63 && data[i + 2] == 0xeb) columns.add((i / 4) % width);
  return columns.size;
}"""


@pytest.fixture
async def page():
    """A page that may raise no dialog, no error and no breach of its policy, and ask no other host."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.fail("these tests need Chromium on the PATH: apt-get install chromium")
    expect.set_options(timeout=PATIENCE * 1000)
    faults, origins = [], set()
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page()
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "net::ERR_" in line.text or faults.append(line.text))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
        await browser.close()
    assert faults == []
    assert len(origins) == 1


def chart_round(page):
    return page.locator(".u-legend .u-value").first


async def fits_its_width(page):
    return await page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")


async def test_the_page_follows_a_run_through_the_loss_of_an_agent(page, launch, tmp_path):
    _, paths = slow_shards(tmp_path, 2)
    server = await launch("server", "--bind", "tcp://127.0.0.1:0", "--agents", 2, *ENDLESS)
    address = await server.address()
    await launch("agent", "--connect", address, "--name", "north", paths[0])
    command = ("agent", "--connect", address, "--name", MARKUP_NAME, paths[1])
    agent = await launch(*command)
    await (await launch("monitor", "--connect", address)).out.wait_for(r"^round \d{2}")
    monitor = await launch("monitor", "--connect", address, "--web", 0)
    await page.goto(await page_address(monitor))

    first = await chart_round(page).inner_text()
    await expect(chart_round(page)).not_to_have_text(first)
    assert int((await chart_round(page).inner_text()).replace(",", "")) > int(first.replace(",", ""))
    assert await page.evaluate(CURVE_WIDTH) > 800

    state = page.locator("#sites tr", has=page.get_by_text(MARKUP_NAME, exact=True)).locator(".state")
    await expect(state).to_have_text("online")
    await agent.kill()
    await expect(state).to_contain_text("lost")
    await expect(page.locator("#detail")).to_contain_text(f"lost {MARKUP_NAME}")
    stuck_at = await chart_round(page).inner_text()
    await launch(*command)
    await expect(state).to_have_text("online")
    await expect(page.locator("#notes")).to_contain_text(f"agent {MARKUP_NAME} is back")
    await expect(chart_round(page)).not_to_have_text(stuck_at)
    assert await page.locator("img[src=x]").count() == 0

    monitor.signal(signal.SIGINT)
    assert await monitor.exit_code() == 0
    await expect(page.locator("#title")).to_have_text("The monitor is not answering")


async def test_a_fit_ends_with_its_coefficients_on_a_dark_phone(page, launch, tmp_path):
    frame = pd.DataFrame({"group": ["-", MARKUP_NAME] * 20, "y": np.random.default_rng(0).normal(size=40)})
    frame.to_csv(tmp_path / "site.csv", index=False)
    address = free_address()
    monitor = await launch("monitor", "--connect", address, "--web", 0)
    await page.set_viewport_size(PHONE)
    await page.emulate_media(color_scheme="dark")
    await page.goto(await page_address(monitor))
    await expect(page.locator("#title")).to_have_text("Waiting for the server")
    await launch("fit", "y ~ group", tmp_path / "site.csv", "--agents", 2, "--bind", address)

    await expect(page.locator("#title")).to_have_text("Converged")
    cells = await page.locator("#coefficients tr", has_text=MARKUP_NAME).locator("td").all_inner_texts()
    assert float(cells[1]) == pytest.approx(frame.y[1::2].mean() - frame.y[::2].mean(), rel=1e-5)
    assert await fits_its_width(page)
    assert await page.evaluate("() => getComputedStyle(document.body).backgroundColor") == "rgb(14, 18, 24)"


async def test_a_thousand_sites_and_wild_errors_fit_a_phone(page):
    sites = [site(f"{'long' * 20}-{i}", via=f"relay-{i // 100}") for i in range(1000)]
    board = board_of([round_event(1, 1e-300)], sites)
    await page.set_viewport_size(PHONE)
    async with serving(board, "127.0.0.1", 0) as url:
        await page.goto(url)
        await expect(page.locator("#sites tbody tr")).to_have_count(1000)
        events = [round_event(2, 1e300), round_event(3, 0.0)]
        board.apply(Update(events, status([*sites[:-1], site("last", "lost")])))
        await expect(page.locator("#sites tbody tr").first).to_contain_text("lost")
        assert await page.evaluate(CURVE_WIDTH) > 50
        assert await fits_its_width(page)


async def test_a_zoom_holds_while_the_run_goes_on(page):
    board = board_of(rounds(100), [site("a")])
    async with serving(board, "127.0.0.1", 0) as url:
        await page.goto(url)
        plot = page.locator(".u-over")
        await plot.drag_to(plot, source_position={"x": 100, "y": 50}, target_position={"x": 300, "y": 50})
        board.apply(Update(rounds(200, first=101), status([site("a")])))
        await expect(page.locator("#facts dd").first).to_have_text("200")
        await plot.hover()
        assert 10 < int(await chart_round(page).inner_text()) < 30
        await plot.dblclick()
        await page.mouse.move(0, 0)
        await expect(chart_round(page)).to_have_text("200")
