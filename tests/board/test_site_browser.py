"""The site in Chromium. Every test also fails on a console error or a request to elsewhere."""

import csv
import io
import json
import re
import threading
from dataclasses import asdict
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect
from pydantic_core import to_json

import site_boards
import subgridbench as sb
from site_boards import GPU, add, online_board, record_speed, result, speed
from site_browser import CHROMIUM, MISSING, chromium
from subgridbench.board.description import describe_row
from subgridbench.board.entry import Entry
from subgridbench.board.site.build import build_site
from subgridbench.board.site.entry_page import draws_of, entry_sections
from subgridbench.board.site.server import open_server
from subgridbench.board.standings import load_board
from subgridbench.board.status import Verification, content_hash, record_file
from subgridbench.report.page import write_report
from subgridbench.report.tables import comparison_table
from subgridbench.results.coupled import Coupled
from subgridbench.scoring.combine import combined
from subgridbench.scoring.compare import compare
from synthetic import Function, relaxation
from tex import compiled, needs_tex

pytestmark = pytest.mark.skipif(not CHROMIUM, reason=MISSING)

MARKUP = '=cmd("a") <b>x</b><img src=x onerror=alert(1)> $\\input{y}$ &lt; %{x}_#'
TOY = "table?data=toy"
BY_RANK = ["best", "twin", MARKUP, "quick", "on-gpu", "tuned"]
AXE = """async () => (await axe.run({ preload: false, resultTypes: ["violations"] }))
    .violations.map(({ id, nodes }) => [id, nodes[0].html, nodes[0].failureSummary])"""
expect.set_options(timeout=60_000)


def coupled_run():
    curves = {"model": [1.0, None], "noise_floor": [0.1, 0.2]}
    place = {"level": 0, "latitude": 0, "longitude": 0}
    return Coupled(
        days=30,
        days_survived=29.999,
        failure={"day": 30, "variable": "sL", "cause": "too high"} | place,
        reference_runs=3,
        hardware=MARKUP,
        latitudes=[-45, 45],
        longitudes=[0],
        zonal_mean_bias={"sL": [[1.0, -1.0]] * 12},
        error_growth={"lead_days": [1, 30], "rmse": {"sL": curves}},
        budgets={},
    )


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("board")
    best = result(0.7, timed=speed(100))
    best.stability.coupled, best.stability.verdict = coupled_run(), "stable"
    file = add(root, "best", best, authors=["Ann Author"], link="https://example.org/paper")
    words = dict.fromkeys(["note", "created", "hardware", "harness_version"], "-")
    checked = Verification(entry_sha256=content_hash(file), status="retrained", covers=[], **words)
    record_file(file).parent.mkdir(parents=True)
    record_file(file).write_text(checked.model_dump_json())
    marked = result(0.5, timed=speed(5000), seed=2)
    marked.model.description, marked.warnings = MARKUP, [MARKUP]
    add(root, MARKUP, marked, authors=[MARKUP], notes=MARKUP, model_url="hf://owner/model")
    add(root, "twin", result(0.699, timed=speed(50), seed=1), authors=["Łukasz Sørensen"])
    add(root, "quick", result(0.3, timed=speed(1e5), seed=3))
    add(root, "on-gpu", result(-0.1, timed=speed(1e7, GPU), seed=4))
    add(root, "tuned", result(0.9, split="val"))
    add(root, "best", result(0.6, data="clouds", task="climsim"), authors=["Ann Author"])
    add(root, "other-track", result(0.5, data="clouds", task="climsim", track="v1", seed=5))
    for number in range(102):
        many = result(number / 200, data="real", simulated=False)
        many.stability, many.regimes = None, {}
        add(root, f"model {number}", many)
    for day, rate in ((1, 100), (2, 120)):
        record_speed(root, MARKUP, day, rate, reference=400)
    record_speed(root, "mlp", 3, 9000, GPU, reference=3000)
    return root


@pytest.fixture(scope="module")
def site(root, tmp_path_factory):
    build_site(site := tmp_path_factory.mktemp("site") / "a folder", root)
    return site


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class Visit:
    """A tab on the site at `base`."""

    def __init__(self, page, base):
        self.page, self.base, self.faults, self.requests = page, base, [], []
        page.set_default_timeout(120_000)  # a busy machine takes long to parse Plotly
        page.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("request", lambda request: self.requests.append(request.url))

    def open(self, address):
        self.page.goto(f"{self.base}/index.html#{address}")
        return self.settled()

    def settled(self):
        shown = "() => document.querySelector('main').dataset.address === location.hash"
        self.page.wait_for_function(shown)
        return self.page

    def names(self):
        return self.settled().locator("tbody .name").all_text_contents()

    def column(self, key):
        return self.settled().locator(f'tbody [data-key="{key}"]').all_inner_texts()

    def plot(self, index=0):
        chart = self.settled().locator(".chart").nth(index)
        chart.evaluate("chart => chart.closest('details')?.setAttribute('open', '')")
        chart.scroll_into_view_if_needed()
        chart.locator("g.xtick").first.wait_for()
        return chart

    def download(self, label):
        with self.page.expect_download() as waiting:
            self.page.get_by_role("button", name=label).click()
        return waiting.value.suggested_filename, Path(waiting.value.path()).read_text("utf-8-sig")

    def check(self):
        outside = [url for url in self.requests if not url.startswith((self.base, "blob:"))]
        faults, self.faults, self.requests = self.faults, [], []
        assert (faults, outside) == ([], [])


@pytest.fixture(scope="module")
def tab(browser, site):
    """One for most tests, since each new one would parse Plotly again."""
    return Visit(browser.new_page(offline=True), site.as_uri())


@pytest.fixture
def visit(tab):
    tab.page.set_viewport_size({"width": 1366, "height": 900})
    tab.open("about")
    yield tab
    tab.check()


def entry_of(site, name):
    return Entry.load(site / "entries" / f"{name}.json")


def marked_id(root):
    return f"toy/standard/{next(root.rglob('cmd*.json')).stem}"


def test_a_table_shows_ranks_ties_statuses_and_why_an_entry_is_unranked(visit, site):
    page = visit.open(TOY)
    best = entry_of(site, "toy/standard/best").result
    assert visit.names() == BY_RANK
    assert visit.column("rank") == ["=1", "=1", "3", "4", "5", "\N{EN DASH}"]
    interval = f"[{best.skill.low:.3f}, {best.skill.high:.3f}]"
    assert visit.column("skill")[0].strip() == f"0.700 {interval}\n1 seed"
    assert visit.column("status")[:2] == ["retrained", "self-reported"]
    assert visit.column("stability")[0].startswith("crashed\nafter 29.9 of 30 days")
    assert "earlier rule, 100% of columns survive 30 days" in visit.column("stability")[1]
    assert visit.column("regime") == []  # a version 1 result has no skill by regime
    for key in ("sign", "error", "size", "speed"):
        assert re.match(r"-?\d", visit.column(key)[0])
    expect(page.locator("tr.unranked")).to_contain_text("the split is val, not test")
    expect(page.locator("main")).to_contain_text("Test targets are public")


def test_sorting_keeps_machines_apart_and_survives_reload_and_back(visit):
    page = visit.open(TOY)
    page.click("#sort-speed")
    fastest = ["quick", MARKUP, "best", "twin", "on-gpu", "tuned"]
    assert visit.names() == fastest
    assert visit.column("speed")[-2:] == ["other hardware", "not timed"]
    page.click("#sort-speed")
    assert visit.names() == [*fastest[3::-1], "on-gpu", "tuned"]
    page.go_back()
    assert visit.names() == fastest
    page.select_option("#hardware", "GPU: Test card")
    assert visit.names()[0] == "on-gpu"
    assert visit.column("speed")[1] == "other hardware"
    page.select_option("#columns", "r2")
    visit.settled().locator('[id="sort-r2.Q1"]').click()
    assert visit.column("r2.Q1") == ["0.700", "0.699", "0.500", "0.300", "-0.100", "0.900"]


def test_filters_keep_ranks_and_live_in_the_address(visit):
    page = visit.open(TOY)
    page.locator("#q").press_sequentially("QUI")
    assert (visit.names(), visit.column("rank")) == (["quick"], ["4"])
    page.fill("#q", "ann auth")
    page.select_option("#status", "retrained")
    page.reload()
    assert (visit.names(), page.input_value("#q")) == (["best"], "ann auth")
    page.select_option("#verdict", "unstable")
    page.get_by_text("Clear the filters").click()
    assert (visit.names(), page.input_value("#q")) == (BY_RANK, "")


def test_a_long_table_has_pages_and_downloads_whole(visit):
    page = visit.open("table?data=real")
    assert len(visit.names()) == 100
    page.get_by_role("link", name="Next").click()
    assert visit.names() == ["model 1", "model 0"]
    assert len(json.loads(visit.download("JSON")[1])["entries"]) == 102
    page.fill("#q", "model 101")
    assert visit.names() == ["model 101"]


def test_downloads_hold_the_board_figures_and_no_formula(visit, root):
    visit.open(f"{TOY}&sort=skill&order=asc")
    [table] = [table for table in load_board(root).tables if table.dataset == "toy"]
    rows = [*table.rows[-2::-1], table.rows[-1]]
    entries = json.loads(visit.download("JSON")[1])["entries"]
    for entry, row in zip(entries, rows, strict=True):
        skill = row.entry.result.skill
        expected = {"model": row.entry.name, "rank": row.rank, "status": row.status}
        expected |= {"skill": skill.value, "skill_low": skill.low, "simulated": True}
        assert entry.items() >= (expected | asdict(row.columns)).items()
        assert set(describe_row(row)) - set(entry) == {"name", "r2"}  # as `model` and `r2_Q1`
    name, text = visit.download("CSV")
    lines = list(csv.DictReader(io.StringIO(text)))
    assert name == "toy-simulated-standard.csv"
    assert [float(line["skill"]) for line in lines] == [entry["skill"] for entry in entries]
    assert {lines[2][key] for key in ("model", "authors", "notes")} == {f"'{MARKUP}"}
    latex = visit.download("LaTeX")[1]
    assert r"\$\textbackslash{}input\{y\}\$ \&lt; \%\{x\}\_\#" in latex
    assert all(part in latex for part in ("toy (simulated)", "$-$0.100", "tuned is unranked"))
    ampersands = [len(re.findall(r"(?<!\\)&", line)) for line in latex.split("\n") if " & " in line]
    assert ampersands == [latex.count("}X")] * 7


def test_the_reader_chooses_the_columns_of_the_latex(visit):
    page = visit.open(TOY)
    page.get_by_text("Columns for LaTeX").click()
    for key in ("status", "speed"):
        visit.settled().locator(f"#tex-{key}").click()
    visit.settled()
    latex = visit.download("LaTeX")[1]
    assert ("Speed (columns/s)" in latex, "Status" in latex) == (True, False)
    assert "(batch 4,096)" in latex


@needs_tex
def test_the_latex_compiles_and_fits_the_page_at_its_own_size(visit, tmp_path):
    page = visit.open(f"{TOY}&tex=skill,status,stability,error,size,speed,sign")
    signs = page.evaluate("latexText", "\N{GREEK SMALL LETTER ALPHA}-Net Zoe\u0308 Łukasz 李 ²")
    assert signs == r"$\alpha$-Net Zo\"{e} \L{}ukasz [U+674E] $^2$"
    every = page.evaluate("latexText(String.fromCodePoint(...Array(1200).keys()).slice(32))")
    latex = visit.download("LaTeX")[1]
    assert ("(continued)" in latex, "resizebox" in latex) == (True, False)
    log = compiled(latex, tmp_path)
    assert not re.findall(r"Overfull \\hbox \(\d\d.*|Float too large.*", log), log
    compiled(every.replace("]", "] "), tmp_path)


def test_a_comparison_shares_a_plot_only_if_its_caption_is_true_of_both(visit):
    def shown(a, b):
        pages = json.loads(to_json([{"sections": entry_sections(each)} for each in (a, b)]))
        texts = visit.open("about").evaluate(
            "pages => sharedFigures(pages, [{name: 'p'}, {name: 'q'}]).map(f => f.textContent)",
            pages,
        )
        return [text for text in texts if text.startswith("Error growth")]

    def crashed(day, **changes):
        made = result(0.5)
        made.stability.coupled = coupled_run().model_copy(update={"days_survived": day} | changes)
        return made

    (shared,) = shown(crashed(2), crashed(9))
    assert re.search(r"A: p\. [^:]*crashed after 2 of 30 days\.B: q\. [^:]*after 9 of 30", shared)
    for change in ({"days": 90}, {"host_version": 2}, {"start": "July"}):
        caution, one, other = shown(crashed(2), crashed(9, **change))
        assert "different tests" in caution
        assert ("after 2 of" in one, "after 9 of" in one) == (True, False)
        assert ("after 2 of" in other, "after 9 of" in other) == (False, True)


def test_two_models_fields_share_a_colour_scale(visit):
    a, b = result(0.5), result(0.5)
    a.stability.coupled, b.stability.coupled = coupled_run(), coupled_run()
    b.stability.coupled.zonal_mean_bias = {"sL": [[4.0, -1.0]] * 12}
    pages = json.loads(to_json([{"sections": entry_sections(each)} for each in (a, b)]))
    limits = """pages => sharedFigures(pages, [{name: "p"}, {name: "q"}]).slice(-2).map(
        (figure) => waiting.get(figure.querySelector(".chart")).traces[0].zmax)"""
    assert visit.open("about").evaluate(limits, pages) == [4, 4]


def test_back_undoes_a_search_which_ignores_accents_and_a_track_keeps_the_order(visit):
    page = visit.open(TOY)
    page.locator("#q").press_sequentially("ánn", delay=100)
    assert visit.names() == ["best"]
    page.go_back()
    assert visit.names() == BY_RANK
    page.fill("#q", "lukasz sorensen")
    assert visit.names() == ["twin"]
    visit.open("table?data=clouds&sort=model&order=desc").get_by_role("link", name="v1").click()
    assert "track=v1&sort=model&order=desc" in page.url


def test_each_part_of_an_address_that_a_page_cannot_follow_is_explained(visit):
    for address, said in {
        f"{TOY}&status=gold": 'the status "gold"',
        f"{TOY}&sort=weight": 'the sort "weight"',
        f"{TOY}&stability=stable": 'has "stability", which this page ignores',
        "choose?data=toy&hardware=TPU": 'the hardware "TPU"',
        "history?model=nobody": 'the model "nobody"',
    }.items():
        assert said in visit.open(address).locator("main").inner_text()


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("toy/standard/best", "toy/standard/twin"),
        ("toy/standard/on-gpu", "toy/standard/quick"),
        ("clouds/standard/best", "clouds/v1/other-track"),
    ],
)
def test_the_paired_difference_is_that_of_compare(visit, site, a, b):
    page = visit.open(f"compare?a={a}&b={b}")
    expected = compare(entry_of(site, a).result, entry_of(site, b).result)
    paired = page.evaluate("ids => pairedDifference(...ids.map(id => findEntry(id).row))", [a, b])
    found = dict(paired["variables"], skill=paired["skill"])
    for name, each in (expected.variables | {"skill": expected.skill}).items():
        assert found[name].pop("better") == (each.better or "").upper()
        assert found[name] == pytest.approx(each.model_dump(exclude={"least_lead"}), abs=1e-12)
    shown = page.locator(".halves section").last.locator("tbody tr").all_inner_texts()
    assert sorted(shown) == sorted("\t".join(row) for row in comparison_table(expected).rows)
    warnings = {text for text in expected.warnings if "CRPS" not in text}  # it pairs no CRPS
    assert warnings <= set(page.locator(".warning").all_inner_texts())


def test_the_paired_difference_of_sets_of_seeds_is_that_of_compare(visit):
    def seeds(*skills):
        results = [site_boards.result(skill, seed=n) for n, skill in enumerate(skills)]
        for skill, each in zip(skills, results, strict=True):
            each.model.sha256 = str(skill)
        return combined(results)

    a, b = seeds(0.5, 0.52, 0.56), seeds(0.4, 0.41)
    found = visit.open("about").evaluate(
        "([a, b]) => difference([a.skill, b.skill], a.student)", [draws_of(a), draws_of(b)]
    )
    expected = compare(a, b).skill
    assert (found["low"], found["high"]) == pytest.approx((expected.low, expected.high))


def test_the_site_leads_with_the_online_ranking_and_recommends_by_it(browser, tmp_path):
    order = online_board(tmp_path / "board")
    build_site(tmp_path / "site", tmp_path / "board")
    with browser.new_page(viewport={"width": 1280, "height": 900}) as page:
        visit = Visit(page, (tmp_path / "site").as_uri())
        assert visit.open("overview").locator(".card .name").all_inner_texts() == order[:3]
        page.click(".card h3 a")
        assert visit.names() == order
        assert visit.column("rank")[:5] == ["=1", "=1", "3", "4", "\N{EN DASH}"]
        assert "it pulls the state back" in visit.column("model")[4]
        outcomes = [text.split()[0] for text in visit.column("stability")]
        assert outcomes == [*["survived"] * 5, "crashed", "crashed", "survived", "untested"]
        assert page.locator(".scroll").evaluate("box => box.scrollWidth <= box.clientWidth")
        latex = visit.download("LaTeX")[1]
        for words in (
            "A toy host.",
            "protocol month",
            "anchor (standard) is unranked",
            "in run 3 of 3; 2 survived",
        ):
            assert words in latex
        name, text = visit.download("CSV")
        first = next(csv.DictReader(io.StringIO(text)))
        assert (name, first["online_rank"], first["rank"]) == ("toy-simulated-online.csv", "1", "7")
        page.get_by_role("link", name="Offline ranking").click()
        assert visit.names()[0] == "untested"
        assert not re.findall(r"undefined|NaN|null", page.locator("main").text_content())

        visit.open("choose")
        assert page.locator(".tiles .name").all_inner_texts() == ["faithful", "twin", "quick"]
        assert page.locator(".tiles .status").count() == 3
        advice = dict(zip(order, page.locator(".advice").all_inner_texts(), strict=True))
        assert [name for name in order if advice[name] == "Recommended"] == order[:2]
        assert "not clearly better than with fixed mean tendencies" in advice["drifts"]
        assert "it may crash" in advice["untested"]
        assert visit.plot().evaluate("chart => chart.data[0].y.length") == 4
        expect(visit.open("model?id=toy/standard/faithful").locator("main")).to_contain_text(
            "Online rank =1"
        )
    visit.check()


def test_without_a_protocol_s_runs_no_model_is_recommended(visit):
    text = visit.open("choose?data=toy").locator("main").text_content()
    assert ("recommends none" in text, "Recommended" in text) == (True, False)


def test_entries_on_other_data_are_not_paired(visit):
    page = visit.open("compare?a=toy/standard/best&b=toy/standard/tuned")
    expect(page.locator("main")).to_contain_text("no paired difference")
    assert page.locator(".chart").count() == 0
    visit.open("compare?a=toy/standard/best&b=clouds/standard/best")
    expect(page.locator("main")).to_contain_text("different datasets")


def test_a_model_page_has_its_card_and_draws_its_curves(visit, site):
    page = visit.open("model?id=toy/standard/best")
    stored = entry_of(site, "toy/standard/best").result
    for text in (stored.model.sha256, "Ann Author", "rain: heavy", "truth", "sL too high"):
        expect(page.locator("main")).to_contain_text(text)
    assert page.locator('a[href="https://example.org/paper"]').count() == 1
    curve = visit.plot().evaluate("chart => chart.data.at(-1)")
    assert curve["x"] == pytest.approx(stored.variables["Q1"].by_level["r2"], rel=1e-3)
    assert curve["y"] == pytest.approx(stored.dataset.levels, rel=1e-3)
    rollout = page.locator(".chart").evaluate_all(
        "all => all.findIndex(chart => chart.ariaLabel === 'Forced rollout: qT')"
    )
    humidity = visit.plot(rollout).evaluate(
        "chart => [chart.layout.yaxis.title.text, chart.data[0].y]"
    )
    error = stored.stability.forced.mad_by_lead["model"]["qT"]
    assert humidity == ["error (g/kg)", pytest.approx([1000 * value for value in error], rel=1e-3)]
    assert visit.plot(-1).evaluate("chart => chart.data[0].type") == "heatmap"


def test_a_link_opens_a_section_which_outlasts_a_change_of_theme(visit):
    page = visit.open("model?id=toy/standard/best")
    page.locator("nav.contents").get_by_text("Single columns").click()
    assert visit.settled().url.endswith("&open=single-columns")
    expect(page.locator("#chapter-single-columns summary")).to_be_in_viewport()
    ink = page.locator("#chapter-single-columns .xtick text").first
    expect(ink).to_have_css("fill", "rgb(88, 99, 111)")
    page.emulate_media(color_scheme="dark")
    expect(ink).to_have_css("fill", "rgb(160, 171, 182)")
    expect(ink).to_be_visible()
    page.emulate_media(color_scheme="light")


def test_skill_against_speed_plots_one_machine_and_leads_to_a_model(visit):
    page = visit.open("speed?data=toy")
    chart = visit.plot()
    assert chart.evaluate("chart => chart.data.map(t => t.x)") == [[50], *[[100, 5000, 1e5]] * 2]
    assert visit.names() == ["best", MARKUP, "quick"]
    assert f"{MARKUP[:23]}…" in chart.locator(".textpoint").all_text_contents()
    point = chart.locator(".trace").last.locator(".point").nth(1)
    point.hover(force=True)
    expect(chart.locator(".hovertext .line").first).to_have_text(MARKUP)
    point.click(force=True)
    expect(page.locator("h1")).to_have_text(MARKUP)
    page.go_back()
    visit.settled().select_option("#hardware", "GPU: Test card")
    assert visit.plot().evaluate("chart => chart.data.flatMap(t => t.x)") == [1e7, 1e7]


def test_a_model_s_page_leads_to_its_history_which_plots_one_machine(visit, root):
    page = visit.open(f"model?id={marked_id(root)}&open=speed")
    rows = page.locator("#chapter-speed tbody tr").all_inner_texts()
    cells = sorted(re.search(r"\t(\S+)\n.*?\t(\S+)\t", row, re.S).groups() for row in rows)
    assert cells == [("100", "0.25"), ("120", "0.3"), ("5k", "\N{EN DASH}")]
    page.get_by_text("See the speed history").click()
    rates = "chart => chart.data.map(t => t.y).sort()"
    assert visit.plot().evaluate(rates) == [[100, 120], [5000]]
    visit.plot().locator(".point").first.hover(force=True)
    expect(page.locator(".hovertext .line").first).to_contain_text(MARKUP)
    visit.open("history").select_option("#device", "GPU")
    visit.settled().select_option("#hardware", "GPU: Test card, with Test chip (CPU, 1 thread)")
    assert visit.plot().evaluate(rates) == [[9000]]
    visit.open("history?hardware=all")
    assert visit.plot().evaluate(rates) == [[0.25, 0.3], [3]]
    assert "columns/s" not in page.locator("table").inner_text()


def test_every_page_keeps_markup_as_text_says_simulated_and_fits_a_phone(visit, root):
    marked = marked_id(root)
    visit.page.set_viewport_size({"width": 360, "height": 640})
    for address in (
        "overview",
        TOY,
        "speed?data=toy",
        "choose?data=toy",
        f"model?id={marked}",
        f"compare?a={marked}&b=toy/standard/best",
        "history",
    ):
        page = visit.open(address)
        text = page.locator("main").text_content()
        assert MARKUP in text
        assert not re.findall(r"undefined|NaN|\[object|null", text)
        assert page.locator("main img, main b:not(.bar b), a[href^='hf']").count() == 0
        assert "toy" in text
        prose = re.sub(r"@misc\{\S+,", "", text + page.title())  # less BibTeX's keys
        assert not re.findall(r"(?:toy|clouds)(?! \(?simulated)", prose)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, address
        cut = "all => all.filter(table => table.offsetWidth > table.parentNode.clientWidth).length"
        assert page.locator(".stacks").evaluate_all(cut) == 0, address


@pytest.mark.parametrize(("width", "scheme"), [(1366, "light"), (360, "dark")])
def test_axe_finds_no_fault_of_accessibility(visit, width, scheme):
    visit.page.set_viewport_size({"width": width, "height": 100})  # so that no plot is drawn
    visit.page.emulate_media(color_scheme=scheme)
    visit.page.evaluate(Axe().axe_script)
    best, twin = "toy/standard/best", "toy/standard/twin"
    pages = "overview", TOY, "speed?data=toy", f"model?id={best}", f"compare?a={best}&b={twin}"
    others = "choose?data=toy", "history", "about"
    found = {page: visit.open(page).evaluate(AXE) for page in (*pages, *others)}
    visit.page.emulate_media(color_scheme="light")
    assert not any(found.values()), json.dumps(found, indent=1)


def test_axe_finds_no_fault_in_a_report(browser, tmp_path):
    write_report(result(0.7, timed=speed(100)), tmp_path / "report.html")
    with browser.new_page(viewport={"width": 360, "height": 640}) as page:
        page.goto((tmp_path / "report.html").as_uri())
        page.evaluate(Axe().axe_script)
        assert page.evaluate(AXE) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_printing_draws_the_plots_that_were_never_in_view(visit):
    visit.page.set_viewport_size({"width": 1366, "height": 100})
    page = visit.open("compare?a=toy/standard/best&b=toy/standard/twin")
    page.wait_for_function("() => Boolean(window.Plotly)")
    assert page.locator(".chart:empty").count() > 1
    page.evaluate("""() => addEventListener("beforeprint", () => {
        window.printed = [...document.querySelectorAll(".chart")].map(
            (chart) => Boolean(chart.querySelector("svg[viewBox] :is(.trace, .hm)")));
    }, { once: true })""")
    page.pdf()
    assert set(page.evaluate("() => printed")) == {True}


def test_every_link_leads_to_a_page_or_a_file(visit, site):
    links = set()
    for address in ("overview", TOY, "model?id=clouds/standard/best"):
        links |= set(visit.open(address).locator("a").evaluate_all("all => all.map(a => a.href)"))
    files = {link for link in links if "#" not in link}
    assert files == {(site / "entries/clouds/standard/best.json").as_uri()}
    visit.page.set_viewport_size({"width": 400, "height": 100})  # so that no plot comes into view
    for link in links - files:
        assert "Not found" not in visit.open(link.partition("#")[2]).title(), link
    for address in ("nowhere", "model?id=../../x", "table?data=none", "compare", "constructor"):
        assert "Not found" in visit.open(address).title()


def test_the_keyboard_sorts_picks_and_compares(visit):
    page = visit.open(TOY)

    def reach(selector):
        for _ in range(60):
            if page.evaluate("s => document.activeElement.matches(s)", selector):
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab does not reach {selector}")

    reach("#sort-skill")
    for _ in range(2):  # the second works only if the focus stayed
        page.keyboard.press("Enter")
        visit.settled()
    assert visit.names()[0] == "on-gpu"
    for name in ("on-gpu", "quick"):
        reach(f'[id="pick-toy/standard/{name}"]')
        page.keyboard.press("Space")
        visit.settled()
    reach(".picks a")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("on-gpu and quick")
    expect(page.locator("main")).to_be_focused()
    expect(page.locator("main")).to_contain_text("different hardware")


def test_a_served_site_loads_plotly_only_for_a_plot(browser, site):
    with open_server(site.parent, "127.0.0.1", 0) as server, browser.new_page() as page:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        visit = Visit(page, f"http://127.0.0.1:{server.server_port}/a%20folder")
        expect(visit.open("overview").locator(".overall")).to_contain_text("No overall rank")
        visit.open(TOY)
        assert not any("plotly" in url for url in visit.requests)
        page.get_by_role("link", name="Skill against speed").click()
        visit.plot()
        server.shutdown()
    visit.check()


def test_an_entry_with_nothing_finite_has_its_pages(browser, toy, tmp_path):
    broken = Function(lambda x: {name: v * float("nan") for name, v in relaxation(x).items()})
    file = add(tmp_path / "board", "broken", sb.evaluate(broken, toy, only="offline,stability"))
    build_site(tmp_path / "site", tmp_path / "board")
    name = "/".join(file.with_suffix("").parts[-3:])
    with browser.new_page(viewport={"width": 400, "height": 100}) as page:
        visit = Visit(page, (tmp_path / "site").as_uri())
        for address in ("table", f"model?id={name}", f"compare?a={name}&b={name}"):
            text = visit.open(address).locator("main").text_content()
            assert "are not finite" in text
            assert not re.findall(r"NaN|null", text)
        assert "no paired difference" in text
    visit.check()


def test_an_empty_board_says_so(browser, tmp_path):
    (tmp_path / "board" / "results").mkdir(parents=True)
    build_site(tmp_path / "site", tmp_path / "board")
    with browser.new_page() as page:
        visit = Visit(page, (tmp_path / "site").as_uri())
        for address, text in (("overview", "no entries"), ("history", "Nothing has been")):
            expect(visit.open(address).locator("main")).to_contain_text(text)
    visit.check()
