"""The live view's routes, on fake switches."""

from contextlib import closing

import pytest
from fake_controller import CONFIG, TOKEN, VIDEO, Controller, udp_flow
from support import wait_for

OWN_PAGE = {"Sec-Fetch-Site": "same-origin"}


@pytest.fixture
def api(tmp_path):
    with closing(Controller(tmp_path)) as controller:
        wait_for(lambda: controller.ask("GET", "/health")[0] == 200)
        yield controller


def test_our_page_may_read_but_not_write_and_other_pages_may_do_neither(api):
    for path in ("/", "/live", "/plotly.js"):
        assert api.request("GET", path, None, OWN_PAGE).status_code == 200
        for headers in ({"Sec-Fetch-Site": "same-site"}, {"Origin": "null"}, {"Host": "a.test", "Authorization": ""}):
            assert api.request("GET", path, None, headers).status_code == 403
    assert api.ask("POST", "/flows", VIDEO, OWN_PAGE)[0] == 403
    assert api.ask("GET", "/live?rows=-1") == (422, {"error": "rows: Input should be greater than or equal to 0"})


def test_with_a_configured_token_the_page_holds_nothing_and_its_data_needs_the_token(tmp_path):
    (tmp_path / "secret").write_text(TOKEN)
    with closing(Controller(tmp_path, CONFIG + "http: {token_file: secret}\n")) as api:
        assert api.ask("GET", "/live")[0] == 200
        api.credentials = {}
        page = api.request("GET", "/")
        assert page.status_code == 401 and 'id="login"' in page.text and "backup" not in page.text
        assert api.ask("GET", "/live")[0] == api.ask("GET", "/plotly.js")[0] == 401


def test_many_flows_are_searched_sorted_and_cut_short(api):
    flows = [udp_flow(port, demand=port / 10_000, group="even" if port % 2 == 0 else "odd") for port in range(1, 101)]
    assert api.ask("PUT", "/flows", {"flows": flows})[0] == 200
    view = api.get("/live?search=ODD&order=allocated&rows=2&charts=true&flow=f7")
    assert (view["totals"]["flows"], view["matching_flows"]) == (101, 50)
    assert [flow["name"] for flow in view["flows"]] == ["f99", "f97"]
    assert [(group["name"], group["flows"]) for group in view["groups"]] == [("odd", 50), ("even", 50)]
    assert view["selected"]["paths"][0]["nodes"] == ["s1", "s2"] and "demand" in view["selected"]["reason"]
    assert [line["name"] for line in view["history"]["flows"]] == ["f7"]
    assert api.get("/live?flow=gone")["selected"] is None


def test_it_is_healthy_exactly_when_health_is_and_shows_no_old_rates(api):
    wait_for(lambda: api.get("/live")["totals"]["delivered_mbps"] == 0)
    assert api.get("/live")["healthy"]
    api.switches.disconnect("s1")
    wait_for(lambda: api.get("/live")["events"][0]["text"] == "not connected: s1")
    assert api.get("/live")["errors"][0] == "not connected: s1" and not api.get("/live")["healthy"]
    api.supervisor.close()
    view = api.get("/live")
    assert not view["healthy"] and view["totals"]["allocated_mbps"] is view["totals"]["delivered_mbps"] is None
