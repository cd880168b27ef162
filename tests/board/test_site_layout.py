"""Every view of the shipped board fits a phone, a laptop and a sheet of paper."""

import json

import pytest

from site_browser import CHROMIUM, MISSING, chromium
from site_firefox import FIREFOX, firefox
from subgridbench.board.site.build import build_site
from subgridbench.locations import content
from subgridbench.report.page import write_report

pytestmark = pytest.mark.exhaustive

PHONE, LAPTOP, PORTRAIT, LANDSCAPE = 390, 1280, 700, 960  # the last two: paper less its margins
SHOW = """async () => {
    location.hash = %s;
    const main = document.querySelector("main");
    while (main.dataset.address !== location.hash) await new Promise((go) => setTimeout(go, 5));
    watcher.disconnect();  // a plot's place has a fixed size, so it need not be drawn
    for (const each of main.querySelectorAll(".chapters > details")) each.open = true;
}"""
FAULTS = """() => {
    const all = (selector) => [...document.querySelectorAll(selector)];
    const start = (node) => node.textContent.trim().slice(0, 60);
    const wide = (node) => node.scrollWidth > node.clientWidth + 1;
    // On a phone, a table of many numbers may scroll if its first column stays in view.
    const pinned = (box) => getComputedStyle(box.querySelector("tbody td")).position === "sticky";
    const headings = all("h1, h2, h3").map((each) => each.textContent);
    return [
        ...[document.documentElement].filter(wide).map(() => "the page is too wide"),
        ...all(".scroll").filter((box) => wide(box) && !pinned(box)).map((x) => `cut: ${start(x)}`),
        ...all("td, th, dd, .card li > *, pre, figure").filter(wide).map((x) => `cut: ${start(x)}`),
        ...headings.filter((text, n) => headings.indexOf(text) < n).map((x) => `twice: ${x}`),
        ...headings.filter((text) => text === "Not found"),
        ...(all("main")[0].textContent.match(/\\bNaN|\\bnull\\b|\\[object/g) ?? []),
    ];
}"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder of a site and a report, and the addresses of the site's views."""
    folder = tmp_path_factory.mktemp("shipped")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SUBGRIDBENCH_HOME", str(folder / "home"))
        board = build_site(folder / "site", content("leaderboard"))
    write_report(board.online[0].rows[0].entry.result, folder / "report.html")
    addresses = ["overview", "about", "history", "history?model=mlp", "history?hardware=all"]
    for table in board.tables:
        place = f"data={table.dataset}&track={table.track}"
        addresses += [f"table?{place}", f"table?{place}&columns=r2"]
        if len(table.rows) > 2:
            first, second = (row.id for row in table.rows[:2])
            addresses += [f"{view}?{place}" for view in ("ranking", "choose", "speed")]
            addresses += [f"model?id={first}", f"compare?a={first}&b={second}"]
    addresses += [f"model?id={table.rows[0].id}" for table in board.online]
    return folder, list(dict.fromkeys(addresses))


def faults(page, built, widths):
    folder, addresses = built
    found = {}

    def check(name):
        for width in widths(name):
            page.set_viewport_size({"width": width, "height": 100})
            found[f"{name} at {width}"] = page.evaluate(FAULTS)

    page.goto((folder / "report.html").as_uri())
    check("report")
    page.goto((folder / "site" / "index.html").as_uri())
    for address in addresses:
        page.evaluate(SHOW % json.dumps(address))
        check(address)
    return {name: own for name, own in found.items() if own}


@pytest.mark.skipif(not CHROMIUM, reason=MISSING)
@pytest.mark.parametrize("media", ["screen", "print"])
def test_every_view_fits_in_chromium(built, media):
    def widths(name):
        paper = LANDSCAPE if name.startswith(("table", "ranking")) else PORTRAIT
        return [paper] if media == "print" else [PHONE, LAPTOP]

    with chromium() as browser, browser.new_page(offline=True) as page:
        page.emulate_media(media=media)
        found = faults(page, built, widths)
    assert not found, json.dumps(found, indent=1)


@pytest.mark.skipif(not FIREFOX, reason="firefox is not on the PATH")
def test_every_view_fits_in_firefox_which_also_draws_and_prints(built, tmp_path):
    with firefox(tmp_path / "profile") as page:
        found = faults(page, built, lambda _: [PHONE, LAPTOP])
        page.evaluate("loadPlotly")
        page.evaluate("""() => addEventListener("beforeprint", () => {
            window.printed = [...document.querySelectorAll(".chart")].map(
                (chart) => Boolean(chart.querySelector("svg[viewBox] :is(.trace, .hm)")));
        }, { once: true })""")
        assert page.pdf().startswith(b"%PDF")
        assert set(page.evaluate("() => printed")) == {True}
    assert not found, json.dumps(found, indent=1)
