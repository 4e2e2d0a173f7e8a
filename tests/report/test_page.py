"""The page in headless Chromium."""

from dataclasses import replace

import pytest
from browsers import chromium
from sample_results import ODD_NAMES, as_if_run, crowded, oddly_named, store, three_flows

from fairmeter._result import EventResult
from fairmeter.report import write_report
from fairmeter.report._comparison import write_index


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Open a folder's report offline. Any request or error on the page fails the test."""
    page = browser.new_page(offline=True, viewport={"width": 1200, "height": 800})
    incidents = []
    for event in ("request", "pageerror", "console"):
        page.on(event, lambda what: incidents.append(what))

    def open_report(folder):
        page.set_content(write_report(folder).read_text(encoding="utf-8"))  # a snap cannot read /tmp
        return page

    yield open_report
    page.close()
    assert not incidents


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    event = EventResult(at=5, kind="link_down", text="link c - d goes down", outage=0.25)
    results = as_if_run(three_flows(), events=(event,)), as_if_run(three_flows(), "tokens")
    return store(tmp_path_factory.mktemp("three"), *results)


def texts(page, selector):
    return page.locator(f"article:visible {selector}").all_text_contents()


def test_a_reader_gets_the_answer_then_follows_a_flow(visit, three):
    page = visit(three)
    assert page.locator("#summary").bounding_box()["y"] < 200
    assert page.locator("[role=alert]").count() == 0
    total = sum(flow.measured_mbps for flow in as_if_run(three_flows()).flows)
    assert page.locator("#summary .figure").first.text_content() == f"{total:.3f}"
    assert [text.split(":")[0] for text in texts(page, "[data-link] title") if "bottleneck" in text] == ["a → b"]
    assert "1: link c - d goes down" in texts(page, "svg text")
    assert "0.250" in texts(page, ".events td")

    page.locator("article:visible select").select_option(label="long")
    assert [text.split(":")[0] for text in texts(page, "[data-link].on title")] == ["a → b", "b → c"]
    assert texts(page, ".allocated") == ["15.000"]
    assert texts(page, ".why") == [three_flows().allocate().explain("long")]
    assert texts(page, "svg [data-flow].on title") == ["long"] * 3  # its bar, its error and its line

    assert "Convergence" not in texts(page, "h2")
    page.locator("nav button", has_text="tokens").click()
    assert "Convergence" in texts(page, "h2")
    assert texts(page, ".why") == [three_flows().allocate("tokens").explain("long")]

    page.get_by_role("button", name="allocated").click()
    assert texts(page, ".flows td:first-child") == ["small", "short", "long"]  # 2, 5, 15: as numbers
    page.get_by_role("button", name="allocated").click()
    assert texts(page, ".flows td:first-child") == ["long", "short", "small"]
    page.locator("article:visible tr", has_text="small").click()
    assert texts(page, ".paths li")[0].endswith("c → d")


def test_invalid_and_failed_runs_are_unmistakable(visit, tmp_path):
    invalid = as_if_run(three_flows(), "max-throughput", valid=False, problems=("the CPUs were saturated",))
    lost = invalid.flows[0].model_copy(update={"measured_mbps": None, "problem": "its receiver ended"})
    store(tmp_path, invalid.model_copy(update={"flows": (lost, *invalid.flows[1:])}))
    write_index(tmp_path, {"max-throughput": None, "gma": "a switch refused a meter"})
    page = visit(tmp_path)
    alert = page.locator("[role=alert]")
    assert alert.bounding_box()["y"] < page.locator("#summary").bounding_box()["y"]
    for words in ("max-throughput: NOT VALID", "saturated", "gma: FAILED", "refused a meter"):
        assert words in alert.inner_text()
    assert "1 flow not measured" in page.locator("#summary").inner_text()
    assert page.locator("#summary .figure").first.text_content() == "-"
    assert page.locator("article .stamp").count() == page.locator("article .chart").count() == 3


def test_names_stay_text(visit, tmp_path):
    page = visit(store(tmp_path, as_if_run(oddly_named(), valid=False, problems=tuple(ODD_NAMES))))
    assert texts(page, ".flows td:first-child") == ODD_NAMES
    assert page.locator("h1").text_content() == "<i>odd.yaml"
    page.locator("select").select_option("0")
    assert texts(page, ".paths li")[0].endswith(" → ".join(ODD_NAMES[:2]))
    assert ODD_NAMES[3] in texts(page, "svg text")
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
    assert page.evaluate("window.injected") is None


def test_500_flows_take_no_more_room_than_a_few(browser, visit, tmp_path):
    with browser.new_page(offline=True, viewport={"width": 1200, "height": 800}) as small:
        small.set_content(write_report(store(tmp_path / "few", as_if_run(crowded(20)))).read_text(encoding="utf-8"))
        few = small.evaluate("document.body.scrollHeight")
    scenario = crowded()
    page = visit(store(tmp_path / "many", as_if_run(scenario)))
    assert page.locator(".flows tbody tr").count() == 500
    assert page.evaluate("document.body.scrollHeight") <= few
    page.locator("select").select_option("499")
    assert texts(page, "svg [data-flow].on title") == [scenario.flows[499].name] * 3
    page.get_by_label("Filter the flows").fill(scenario.flows[499].name)
    assert page.locator(".flows tbody tr:visible").count() == 1
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_switches_stand_on_their_coordinates(visit, tmp_path):
    scenario = three_flows()
    positions = {"a": (0, 0), "b": (4, 0), "c": (4, 2), "d": (1, 2)}
    scenario = replace(scenario, network=replace(scenario.network, positions=positions), flows=scenario.flows[:1])
    page = visit(store(tmp_path, as_if_run(scenario)))
    boxes = [page.locator(f'[data-node="{number}"]').bounding_box() for number in range(4)]
    a, b, c, d = (complex(box["x"], -box["y"]) for box in boxes)
    assert [4 * (place - a) / (b - a) for place in (c, d)] == pytest.approx([4 + 2j, 1 + 2j], abs=0.02)
    assert len(texts(page, "svg [data-flow]")) == 3  # a lone flow can be chosen in each chart too
