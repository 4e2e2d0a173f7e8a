"""Every HTTP route, in this process, over the real service and engine on fake switches."""

import json
import subprocess
import sys
from contextlib import closing

import pytest
from fake_controller import CONFIG, TOKEN, VIDEO, Controller, udp_flow
from support import wait_for

from fairmeter import InputError
from fairmeter.controller.service._store import read_state

VIDEO_JSON = json.dumps(VIDEO).encode()


@pytest.fixture
def api(tmp_path):
    with closing(Controller(tmp_path)) as controller:
        yield controller


@pytest.fixture(scope="module")
def unchanging_api(tmp_path_factory):
    with closing(Controller(tmp_path_factory.mktemp("api"), CONFIG + "groups: {gold: {weight: 2}}")) as controller:
        yield controller


def test_building_the_api_prints_no_warning():
    # In a new process, since pydantic warns only when it first builds a model.
    script = """
from unittest.mock import MagicMock
from fairmeter.controller.service._api import make_api
make_api(MagicMock(), MagicMock())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_openapi_describes_every_route(unchanging_api):
    paths = unchanging_api.get("/openapi.json")["paths"]
    assert {path: " ".join(sorted(methods)) for path, methods in paths.items()} == {
        "/flows": "get patch post put",
        "/flows/{name}": "delete get patch put",
        "/groups": "get post",
        "/groups/{name}": "delete get patch put",
        "/policy": "delete get put",
        "/allocation": "get",
        "/counters": "get",
        "/health": "get",
        "/metrics": "get",
    }


def test_a_flow_is_added_changed_and_removed(api):
    reply = api.request("POST", "/flows", {**VIDEO, "weight": 2})
    assert (reply.status_code, reply.headers["Location"]) == (201, "/flows/video")
    assert reply.json()["confirmed"] and api.stored_flows() == ["video"]
    assert api.rates() == pytest.approx({"backup": 3.3, "video": 6.6})
    assert (api.switches.rate("h1", "h3"), api.switches.rate("h2", "h3")) == (3.3, 6.6)
    assert [flow["origin"] for flow in api.get("/flows")["flows"]] == ["config", "api"]

    status, receipt = api.ask("PATCH", "/flows/video", {"demand": "2M"})
    assert (status, receipt["flow"]["weight"], api.switches.rate("h2", "h3")) == (200, 2, 2)
    assert api.get("/flows/video") == receipt["flow"]
    api.ask("PATCH", "/flows/video", {"demand": None})
    assert api.switches.rate("h2", "h3") == 6.6

    assert api.ask("DELETE", "/flows/video")[0] == 200
    assert (api.switches.rate("h1", "h3"), api.switches.rate("h2", "h3"), api.stored_flows()) == (9.9, None, [])


def test_put_replaces_a_flow_whole_and_is_safe_to_repeat(api):
    ssh = {"src": "h1", "dst": "h3", "match": {"protocol": "tcp", "dst_port": 22}}
    first = api.ask("PUT", "/flows/ssh", {**ssh, "demand": 1})
    again = api.ask("PUT", "/flows/ssh", {**ssh, "demand": 1})
    assert (first[0], again[0], again[1]["revision"]) == (201, 200, first[1]["revision"])
    assert api.get("/flows/backup")["yields_to"] == ["ssh"]
    receipt = api.ask("PUT", "/flows/ssh", ssh)[1]
    assert (receipt["flow"]["demand"], receipt["revision"]) == (None, first[1]["revision"] + 1)


def test_many_flows_are_one_write(api):
    revision = api.get("/flows")["revision"]
    status, receipt = api.ask("PATCH", "/flows", {"flows": [udp_flow(port) for port in range(1, 30)]})
    assert (status, receipt["revision"], len(api.switches.model.meters)) == (200, revision + 1, 30)
    assert api.ask("PATCH", "/flows", {"flows": [udp_flow(1, name="successor")], "remove": ["f1", "gone"]})[0] == 200
    assert api.stored_flows() == [*(f"f{port}" for port in range(2, 30)), "successor"]
    assert api.ask("PUT", "/flows", {"flows": [udp_flow(7), udp_flow(99)]})[0] == 200
    assert api.rates() == pytest.approx({"backup": 3.3, "f7": 3.3, "f99": 3.3})
    assert (api.stored_flows(), len(api.switches.model.meters)) == (["f7", "f99"], 3)


def test_a_group_is_added_changed_and_removed(api):
    api.ask("PATCH", "/flows", {"flows": [udp_flow(port, group="red") for port in (1, 2)]})
    assert api.get("/groups/red")["origin"] is None
    reply = api.request("POST", "/groups", {"name": "red", "weight": 2})
    assert (reply.status_code, reply.headers["Location"]) == (201, "/groups/red")
    assert reply.json()["group"]["rate_mbps"] == pytest.approx(6.6)

    assert api.ask("PATCH", "/groups/red", {"limit": "2M"})[0] == 200
    red = {"name": "red", "weight": 2, "limit": 2, "origin": "api", "flows": ["f1", "f2"], "rate_mbps": 2}
    assert api.get("/groups")["groups"] == [red]
    metrics = api.metrics()
    assert metrics["group_allocated_bits_per_second", "red"] == metrics["group_limit_bits_per_second", "red"] == 2e6

    status, receipt = api.ask("PUT", "/groups/red", {"limit": 3})
    assert (status, receipt["group"]["weight"], api.switches.rate("h1", "h3")) == (200, 1, 6.9)
    assert api.ask("PUT", "/groups/blue", {})[0] == 201
    assert api.ask("DELETE", "/groups/red")[0] == 200
    assert api.rates() == pytest.approx({"backup": 4.95, "f1": 2.475, "f2": 2.475})
    assert list(read_state(api.config.state).groups) == ["blue"]


def test_the_policy_is_overridden_and_restored(api):
    assert api.ask("PUT", "/policy", {"name": "none"})[0] == 200
    assert api.get("/policy") == {"name": "none", "options": {}, "origin": "api"}
    assert (api.rates(), api.switches.rate("h1", "h3")) == ({"backup": None}, None)
    assert api.ask("DELETE", "/policy")[1]["policy"] == {"name": "maxmin", "options": {}, "origin": "config"}
    assert api.switches.rate("h1", "h3") == 9.9


def test_the_allocation_is_explained(unchanging_api):
    [backup] = unchanging_api.get("/allocation")["flows"]
    assert backup["rate_mbps"] == pytest.approx(9.9) and "s1 → s2" in backup["explanation"]


def test_counters_and_metrics_show_what_the_switches_counted(api):
    def backup():
        return api.get("/counters")["flows"][0]

    wait_for(lambda: backup()["offered_bytes"] == 0)
    api.switches.offer("h1", "h3", 50_000, dropped=20_000)
    wait_for(lambda: backup()["offered_bytes"])
    assert [backup()[key] for key in ("offered_bytes", "dropped_bytes", "dropped_packets")] == [50_000, 20_000, 20]
    links = api.get("/counters")["links"]
    assert [(link["from"], link["port"], link["capacity_mbps"]) for link in links] == [("s1", 10, 10), ("s2", 10, 10)]
    metrics = api.metrics()
    assert metrics["flow_allocated_bits_per_second", "backup"] == pytest.approx(9.9e6)
    assert metrics["flow_dropped_bytes_total", "backup"] == 20_000
    assert metrics["confirmed",] == metrics["switch_connected", "s1"] == 1

    api.switches.disconnect("s1")
    wait_for(lambda: backup()["offered_mbps"] is None and api.get("/health")["away"])
    assert ("flow_offered_bits_per_second", "backup") not in api.metrics()
    assert backup()["offered_bytes"] == 50_000


@pytest.mark.parametrize(
    ("status", "message", "request_line", "body"),
    [
        (422, "demnd: unknown key; did you mean demand?", "POST /flows", {**VIDEO, "demnd": 1}),
        (422, "demand: must not be negative", "POST /flows", {**VIDEO, "demand": -1}),
        (422, "API flow video: dst: no host is called h9", "POST /flows", {**VIDEO, "dst": "h9"}),
        (422, "API flow video: nothing limits it", "POST /flows", {**VIDEO, "dst": "h1"}),
        (422, "match the same packets", "POST /flows", {**VIDEO, "src": "h1"}),
        (422, "the minimums do not fit", "POST /flows", {**VIDEO, "minimum": 10}),
        (422, "dst: missing", "PUT /flows/video", {"src": "h2"}),
        (422, "name: must be other, as in the URL", "PUT /flows/other", VIDEO),
        (422, "flows: missing", "PUT /flows", {}),
        (422, "flows[1].demnd: unknown key", "PATCH /flows", {"flows": [udp_flow(1), udp_flow(2, demnd=1)]}),
        (422, "flows[1].name: f1 is given twice", "PATCH /flows", {"flows": [udp_flow(1), udp_flow(1)]}),
        (422, "f1 is also to be removed", "PATCH /flows", {"flows": [udp_flow(1)], "remove": ["f1"]}),
        (422, "more than the limit of 20,000", "PATCH /flows", {"flows": [{}] * 20_001}),
        (422, "did you mean limit", "PUT /groups/red", {"limt": 1}),
        (422, "name: must be", "PUT /groups/-", {}),
        (422, "unknown policy", "PUT /policy", {"name": "maxmn"}),
        (422, "unknown option", "PUT /policy", {"name": "maxmin", "options": {"x": 1}}),
        (422, "only the configuration", "PUT /policy", {"name": "mine.py"}),
        (409, "already called backup", "POST /flows", {**VIDEO, "name": "backup"}),
        (409, "already called gold", "POST /groups", {"name": "gold"}),
        (409, "flow backup comes from the configuration", "DELETE /flows/backup", None),
        (409, "group gold comes from the configuration", "DELETE /groups/gold", None),
        (404, "no flow is called video", "GET /flows/video", None),
        (404, "no flow is called video", "PATCH /flows/video", {"demand": 1}),
        (404, "no flow is called video", "DELETE /flows/video", None),
        (404, "no group is called red", "GET /groups/red", None),
        (404, "no group is called red", "PATCH /groups/red", {}),
        (404, "/openapi.json", "GET /docs", None),
        (405, "/openapi.json", "DELETE /flows", None),
        (400, "not valid JSON", "POST /flows", b"{"),
        (400, "finite", "POST /flows", b'{"demand": NaN}'),
        (400, "must be a JSON object", "POST /flows", b"[]"),
        pytest.param(413, "65536", "POST /flows", VIDEO_JSON.ljust(65537), id="large"),
        pytest.param(413, "65536", "POST /flows", [VIDEO_JSON, b" " * 65536], id="large-in-chunks"),
    ],
)
def test_a_bad_request_changes_nothing(unchanging_api, status, message, request_line, body):
    before = unchanging_api.snapshot()
    got, reply = unchanging_api.ask(*request_line.split(), body)
    assert got == status and message in reply["error"], reply
    assert unchanging_api.snapshot() == before


@pytest.mark.parametrize(
    ("status", "message", "headers"),
    [
        (403, "web pages", {"Origin": "https://example.org"}),
        (403, "web pages", {"Sec-Fetch-Site": "cross-site"}),
        (401, "token", {"Host": "127.0.0.1.example.org:8080", "Authorization": ""}),
        (415, "application/json", {"Content-Type": "text/plain"}),
    ],
)
def test_what_a_web_page_would_send_is_refused(unchanging_api, status, message, headers):
    got, reply = unchanging_api.ask("POST", "/flows", VIDEO, headers)
    assert got == status and message in reply["error"]
    assert unchanging_api.stored_flows() == []


@pytest.mark.parametrize("host", ["localhost:8080", "127.0.0.1", "[::1]:8080"])
def test_a_read_at_a_loopback_name_needs_no_token(unchanging_api, host):
    assert unchanging_api.ask("GET", "/health", None, {"Host": host, "Authorization": ""})[0] == 200


def test_a_token_is_required_once_there_is_one(api, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    api.reload(CONFIG + "http: {token_file: token}")
    for wrong in ("", TOKEN, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}"):
        assert api.ask("GET", "/health", None, {"Authorization": wrong})[0] == 401
    assert api.ask("GET", "/health", None, {"Authorization": f"Bearer {TOKEN}"})[0] == 200


def test_a_write_that_a_switch_refuses_is_undone(api):
    before = api.snapshot()
    api.switches.refuse = lambda change: change.action == "add"
    status, reply = api.ask("POST", "/flows", VIDEO)
    assert status == 502 and "flow video: switch s1 did not add" in reply["error"]
    assert api.snapshot() == before


def test_a_write_that_cannot_be_stored_is_undone(api, monkeypatch):
    def fail(stored):
        raise InputError("no space left")

    before = api.snapshot()
    with monkeypatch.context() as patch:
        patch.setattr(api.store, "save", fail)
        assert api.ask("POST", "/flows", VIDEO) == (507, {"error": "no space left"})
    status, health = api.ask("GET", "/health")
    assert (status, health["store_error"], api.metrics()["store_ok",]) == (200, "no space left", 0)
    assert (api.rates(), api.switches.rate("h1", "h3")) == ({"backup": pytest.approx(9.9)}, 9.9)
    wait_for(lambda: api.snapshot() == before)
    api.service.maintain_store()
    assert api.get("/health")["store_error"] is None


def test_a_write_waits_in_the_store_for_a_disconnected_switch(api):
    api.switches.disconnect("s1")
    status, receipt = api.ask("POST", "/flows", VIDEO)
    assert (status, receipt["confirmed"], receipt["away"], api.stored_flows()) == (202, False, ["s1"], ["video"])
    assert receipt["flow"]["pending"] and receipt["flow"]["rate_mbps"] is None
    assert api.ask("GET", "/health")[0] == 503
    api.switches.connect("s1")
    wait_for(lambda: api.ask("GET", "/health")[0] == 200)
    assert api.switches.rate("h2", "h3") == 4.95


def test_health_shows_a_link_that_is_down_and_the_minimum_that_it_cuts(api):
    api.ask("POST", "/flows", {**VIDEO, "minimum": 7})
    assert ("flow_minimum_met", "video") not in api.metrics()  # under meter, only traffic can show it

    def is_met_while_sending():
        api.switches.offer("h2", "h3", 1000)
        return api.metrics().get(("flow_minimum_met", "video"))

    wait_for(is_met_while_sending)
    api.switches.set_link("s1", "s2", up=False)
    assert wait_for(lambda: api.get("/health")["links_down"]) == [["s1", "s2"]]
    assert api.get("/health")["unmet_minimums"] == ["video"]
    assert (api.metrics()["flow_minimum_met", "video"], api.metrics()["unmet_minimums",]) == (0, 1)


def test_health_counts_drift_and_restarts(api):
    api.switches.wipe("s1")
    api.supervisor.verify(10)
    assert api.get("/health")["drifts"] > 0 and api.switches.rate("h1", "h3") == 9.9
    api.switches.crash()
    wait_for(lambda: api.get("/health")["restarts"] == 1 and api.get("/health")["confirmed"])
    assert api.ask("POST", "/flows", VIDEO)[0] == 201


def test_writes_are_refused_without_an_openflow_process(api):
    api.supervisor.close()
    assert api.ask("POST", "/flows", VIDEO) == (503, {"error": "the OpenFlow process is restarting; try again"})
    status, health = api.ask("GET", "/health")
    assert (status, health["away"], api.stored_flows()) == (503, ["s1", "s2"], [])


def test_a_reload_keeps_the_apis_flows_or_is_refused(api):
    api.ask("POST", "/flows", VIDEO)
    before = api.snapshot()
    with pytest.raises(InputError, match="API flow video: src: no host is called h2"):
        api.reload(CONFIG.replace("name: h2", "name: h4"))
    with pytest.raises(InputError, match="http: changing this needs a restart"):
        api.reload(CONFIG + "http: {listen: 8081}")
    assert api.snapshot() == before
    api.reload(CONFIG.replace("capacity: 10", "capacity: 20"))
    assert api.switches.rate("h2", "h3") == 9.9


def test_a_restart_finds_every_write_and_changes_no_switch(api):
    api.ask("POST", "/flows", udp_flow("5200-5207", group="red", burst=0.2, path=["s1", "s2"], minimum=1))
    api.ask("PUT", "/groups/red", {"limit": 2})
    api.ask("PUT", "/policy", {"name": "maxmin-multipath"})
    before = api.snapshot()
    api.close()
    api.switches.changes.clear()
    api.start()
    assert api.snapshot() == before and api.switches.changes == []
