"""`fairmeter controller` on real bridges that it did not create."""

import json
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from statistics import median

import pytest
from deployment import CONFIG, Deployment
from prometheus_client.parser import text_string_to_metric_families
from support import FAIRMETER, wait_for

pytestmark = pytest.mark.lab
VIDEO = {"name": "video", "src": "h2", "dst": "h3"}
FOREIGN = ["meter=7 kbps type=drop rate=500", "priority=1128,ip,nw_dst=10.9.9.9 actions=meter:7,output:2"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("deployment") / "net.yaml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def running(config):
    with closing(Deployment()) as net:
        net.run("ovs-ofctl -O OpenFlow13 add-meter s1 meter=7,kbps,band=type=drop,rate=500")
        net.run("ovs-ofctl -O OpenFlow13 add-flow s1 priority=1128,ip,nw_dst=10.9.9.9,actions=meter:7,output:2")
        net.start(config)
        wait_until_healthy(net)
        yield net


@pytest.fixture
def net(running):
    yield running
    for flow in running.ask("GET", "/flows")[1]["flows"]:
        if flow["origin"] == "api":
            assert running.ask("DELETE", f"/flows/{flow['name']}")[0] == 200
    assert set(FOREIGN) <= set(running.tables())
    assert "Traceback" not in running.log()


def wait_until_healthy(net):
    wait_for(lambda: net.ask("GET", "/health")[0] == 200)


def rates(net):
    return {flow["name"]: flow["rate_mbps"] for flow in net.ask("GET", "/flows")[1]["flows"]}


def stored(config):
    return [flow["name"] for flow in json.loads((config.parent / "net.state/state.json").read_text())["flows"]]


def policing(net):
    """Return the rules that apply meters, and the meters' ids. Labels and bursts take a moment to settle."""
    return [line.split(" kbps")[0] for line in net.tables() if "meter" in line]


def metrics(net):
    families = text_string_to_metric_families(net.ask("GET", "/metrics")[1])
    samples = [sample for family in families for sample in family.samples]
    return {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_a_change_of_rate_reaches_the_receiver_and_the_metrics(net):
    flow = {**VIDEO, "demand": "2M", "match": {"protocol": "udp", "dst_port": 5201}}
    assert net.ask("POST", "/flows", flow)[0] == 201
    report = net.receive("h3", 5201)
    seen = []

    def received():
        lines = re.findall(r"([\d.]+) Kbits/sec", net.run(f"cat {report}"))
        return [float(kbps) / 1000 * 1442 / 1400 for kbps in lines]

    def next_rate():
        start = len(received()) + 1

        def scrape_until_reported():
            seen.append(metrics(net))
            return len(received()) >= start + 3

        wait_for(scrape_until_reported)
        return median(received()[start : start + 3])

    with ThreadPoolExecutor() as pool:
        sender = pool.submit(net.run, "iperf3 -c 10.0.0.3 -u -b 6M -l 1400 -t 5", "h2")
        assert next_rate() == pytest.approx(2, rel=0.05)
        assert net.ask("PATCH", "/flows/video", {"demand": 4})[1]["flow"]["rate_mbps"] == 4
        seen.clear()
        assert next_rate() == pytest.approx(4, rel=0.05)
        sender.result()

    def typical(name, *labels):
        return median(scrape[(f"fairmeter_{name}_bits_per_second", *labels)] for scrape in seen) / 1e6

    offered = 6 * 1442 / 1400
    assert typical("flow_allocated", "video") == 4
    assert typical("flow_offered", "video") == pytest.approx(offered, rel=0.05)
    assert typical("flow_dropped", "video") == pytest.approx(offered - 4, abs=0.3)
    assert typical("link_load", "s1", "10", "s2") == pytest.approx(4, rel=0.05)
    assert seen[-1]["fairmeter_update_seconds_count",] >= 2
    idle, busy = net.ask("GET", "/counters")[1]["flows"]
    assert idle["offered_bytes"] == 0 < busy["dropped_bytes"] < busy["offered_bytes"]


def test_flows_and_the_policy_are_added_changed_and_removed(net, config):
    status, reply = net.ask("POST", "/flows", {**VIDEO, "weight": 2})
    assert (status, reply["confirmed"], stored(config)) == (201, True, ["video"])
    assert rates(net) == pytest.approx({"backup": 3.3, "video": 6.6})
    assert net.ask("PATCH", "/flows/video", {"weight": None})[1]["flow"]["rate_mbps"] == pytest.approx(4.95)
    ssh = {"src": "h1", "dst": "h3", "demand": 1, "match": {"protocol": "tcp", "dst_port": 22}}
    assert [net.ask("PUT", "/flows/ssh", ssh)[0] for _ in range(2)] == [201, 200]
    assert net.ask("GET", "/flows/backup")[1]["yields_to"] == ["ssh"]
    assert any("tp_dst=22" in line for line in net.tables())
    assert "s1 → s2" in net.ask("GET", "/allocation")[1]["flows"][0]["explanation"]
    assert net.ask("PUT", "/policy", {"name": "none"})[1]["policy"]["origin"] == "api"
    assert set(rates(net).values()) == {None} and len(policing(net)) == len(FOREIGN)
    assert net.ask("DELETE", "/policy")[1]["policy"] == {"name": "maxmin", "options": {}, "origin": "config"}
    assert net.ask("DELETE", "/flows/ssh")[0] == 200
    assert not any("tp_dst=22" in line for line in net.tables())
    assert {"get", "put", "patch", "delete"} == set(net.ask("GET", "/openapi.json")[1]["paths"]["/flows/{name}"])


def test_bad_requests_change_nothing(net, config):
    code = config.with_name("mine.py")
    code.write_text(f"open({str(code)!r} + '.ran', 'w')")
    video = json.dumps(VIDEO).encode()
    before = net.ask("GET", "/flows")
    for status, text, *request in [
        (422, "demnd: unknown key; did you mean demand?", "POST", "/flows", {**VIDEO, "demnd": 1}),
        (422, "demand: must not be negative", "POST", "/flows", {**VIDEO, "demand": -1}),
        (422, "no host is called h9", "POST", "/flows", {**VIDEO, "dst": "h9"}),
        (422, "nothing limits it", "POST", "/flows", {**VIDEO, "dst": "h1"}),
        (422, "match the same packets", "POST", "/flows", {**VIDEO, "src": "h1"}),
        (422, "dst: missing", "PUT", "/flows/video", {"src": "h2"}),
        (422, "as in the URL", "PUT", "/flows/other", VIDEO),
        (422, "unknown policy", "PUT", "/policy", {"name": "maxmn"}),
        (422, "unknown option", "PUT", "/policy", {"name": "maxmin", "options": {"x": 1}}),
        (422, "only the configuration", "PUT", "/policy", {"name": str(code)}),
        (409, "already called", "POST", "/flows", {**VIDEO, "name": "backup"}),
        (409, "comes from the configuration", "DELETE", "/flows/backup"),
        (404, "no flow is called video", "PATCH", "/flows/video", {"demand": 1}),
        (404, "/openapi.json", "GET", "/docs"),
        (400, "not valid JSON", "POST", "/flows", b"{"),
        (400, "finite", "POST", "/flows", b'{"demand": NaN}'),
        (403, "web pages", "POST", "/flows", VIDEO, {"Origin": "https://example.org"}),
        (403, "web pages", "GET", "/flows", None, {"Sec-Fetch-Site": "cross-site"}),
        (401, "token", "PUT", "/policy", {"name": "none"}, {"Authorization": ""}),
        (403, "Host", "GET", "/flows", None, {"Host": "127.0.0.1.example.org:8080", "Authorization": ""}),
        (415, "application/json", "POST", "/flows", VIDEO, {"Content-Type": "text/plain"}),
        (413, "65536", "POST", "/flows", video.ljust(65537)),
        (413, "65536", "POST", "/flows", [video, *[b" " * 8192] * 8]),
    ]:
        got, reply = net.ask(*request)
        assert got == status and text in reply["error"], (request[:2], reply)
    assert net.ask("GET", "/flows") == before
    assert not code.with_suffix(".py.ran").exists()
    assert net.ask("POST", "/flows", [video, b" " * (65536 - len(video))], {"Host": "localhost:8080"})[0] == 201


def test_many_flows_are_written_at_once_or_not_at_all(net, config):
    def flow(port, **more):
        return {**VIDEO, "name": f"f{port}", "demand": "4k", "match": {"protocol": "udp", "dst_port": port}, **more}

    def on_switches():
        return sorted(map(int, re.findall(r"tp_dst=([1-9]\d*)", " ".join(net.tables()))))

    revision = net.ask("GET", "/flows")[1]["revision"]
    many = [flow(port) for port in range(1, 1001)]
    status, reply = net.ask("PATCH", "/flows", {"flows": many})
    assert (status, reply["revision"], len(stored(config))) == (200, revision + 1, 1000)
    assert net.ask("PUT", "/flows", {"flows": many})[1]["revision"] == revision + 1
    for status, text, body in [
        (422, "flows[1].demnd: unknown key; did you mean demand?", {"flows": [flow(2001), flow(2002, demnd=1)]}),
        (422, "API flow f2002: dst: no host is called h9", {"flows": [flow(2001), flow(2002, dst="h9")]}),
        (422, "match the same packets", {"flows": [flow(2001), flow(5, name="twin")], "remove": ["f1"]}),
        (422, "flows[1].name: f2001 is given twice", {"flows": [flow(2001)] * 2}),
        (422, "flows[0].name: f1 is also to be removed", {"flows": [flow(1)], "remove": ["f1"]}),
        (422, "flows: 20,001 flows are more than the limit of 20,000", {"flows": [{}] * 20_001}),
        (409, "backup comes from the configuration", {"remove": ["f1", "backup"]}),
        (413, "8388608", [b"{}", b" " * (8 << 20)]),
    ]:
        got, reply = net.ask("PATCH", "/flows", body)
        assert got == status and text in reply["error"], reply
    assert net.ask("PUT", "/flows", {})[1] == {"error": "flows: missing"}
    held = net.run("ovs-ofctl -O OpenFlow13 --no-stats dump-flows s1").count("actions")
    limit = f"--id=@t create flow_table flow_limit={held + 1} overflow_policy=refuse"
    net.run(f"ovs-vsctl -- {limit} -- set bridge s1 flow_tables:0=@t")
    status, _ = net.ask("PATCH", "/flows", {"flows": [flow(2001), flow(2002)]})
    net.run("ovs-vsctl clear bridge s1 flow_tables")
    assert (status, on_switches(), len(stored(config))) == (502, list(range(1, 1001)), 1000)

    assert net.ask("PATCH", "/flows", {"flows": [flow(1, name="successor")], "remove": ["f1", "gone"]})[0] == 200
    assert net.ask("PUT", "/flows", {"flows": [flow(7), flow(2001)]})[0] == 200
    assert (on_switches(), stored(config)) == ([7, 2001], ["f7", "f2001"])


def test_a_write_that_a_switch_or_the_disk_refuses_is_undone(net, config):
    before = rates(net), policing(net)
    limit = "--id=@t create flow_table flow_limit=1 overflow_policy=refuse"
    net.run(f"ovs-vsctl -- {limit} -- set bridge s1 flow_tables:0=@t")
    status, reply = net.ask("POST", "/flows", VIDEO)
    net.run("ovs-vsctl clear bridge s1 flow_tables")
    assert status == 502 and "flow video: switch s1 did not add a rule" in reply["error"]
    assert (rates(net), policing(net), stored(config)) == (*before, [])

    folder = config.parent / "net.state"
    net.run(f"mount --bind -o ro {folder} {folder}")
    status, reply = net.ask("POST", "/flows", VIDEO)
    net.run(f"umount {folder}")
    assert status == 507 and "Read-only" in reply["error"]
    assert (rates(net), policing(net), stored(config)) == (*before, [])


def test_a_write_says_which_switch_is_disconnected_and_lands_when_it_returns(net, config):
    net.point("s1", "tcp:127.0.0.1:6654")
    status, reply = net.ask("POST", "/flows", VIDEO)
    assert (status, reply["confirmed"], reply["away"], stored(config)) == (202, False, ["s1"], ["video"])
    assert reply["flow"]["pending"] and reply["flow"]["rate_mbps"] is None
    assert net.ask("GET", "/health")[0] == 503
    wait_for(lambda: net.ask("GET", "/counters")[1]["flows"][0]["offered_mbps"] is None)
    net.point("s1", "tcp:127.0.0.1:6653")
    wait_until_healthy(net)
    assert rates(net) == pytest.approx({"backup": 4.95, "video": 4.95})


def test_check_and_reload(net, config):
    net.ask("POST", "/flows", VIDEO)
    state = config.parent / "net.state/state.json"
    before = rates(net), policing(net), state.read_bytes()
    for text, cause in [
        (CONFIG.replace("capacity: 10", "capacity: fast"), "net.yaml:6: links[0].capacity"),
        (CONFIG.replace("name: h2", "name: h4"), "API flow video: src: no host is called h2"),
        (CONFIG + "http: {listen: 8081}", "needs a restart"),
    ]:
        config.write_text(text)
        net.reload()
        assert cause in net.ask("GET", "/health")[1]["reload_error"]
    config.write_text(CONFIG.replace("capacity: 10", "capacity: 20"))
    status, output = net.command("controller", "--check", config)
    assert status == 0 and "capacity 10 -> 20" in output and "~ flow video: rate 4.95 -> 9.9" in output
    assert (rates(net), policing(net), state.read_bytes()) == before
    net.reload()
    assert rates(net) == pytest.approx({"backup": 9.9, "video": 9.9})
    assert net.ask("GET", "/health")[1]["reload_error"] is None
    assert "It would change nothing" in net.command("controller", "--check", config)[1]
    config.write_text(CONFIG)
    net.reload()


def test_a_switch_that_leaves_the_file_is_cleared_of_our_rules(net, config):
    def on_s2():
        return net.run("ovs-ofctl -O OpenFlow13 --no-stats dump-flows s2")

    config.write_text("\n".join(line for line in CONFIG.splitlines() if not re.search("s2|h3|^links|^flows", line)))
    net.reload()
    wait_for(lambda: on_s2() == "")
    config.write_text(CONFIG)
    net.reload()
    assert rates(net) == {"backup": 9.9} and "dl_src=fa:1e" in on_s2()


def test_the_openflow_process_is_started_again(net):
    net.ask("POST", "/flows", VIDEO)
    before = rates(net), policing(net)
    net.kill_child()
    wait_for(lambda: net.ask("GET", "/health")[1]["restarts"] == 1)
    wait_until_healthy(net)
    assert (rates(net), policing(net)) == before


def test_no_acknowledged_write_is_lost_to_other_clients_or_to_sigkill(net, config):
    acknowledged = []
    ports = count(1000)

    def client():
        while True:
            port = next(ports)
            flow = {"src": "h2", "dst": "h3", "match": {"protocol": "udp", "dst_port": port}}
            for method, body in (("PUT", {**flow, "weight": 1}), ("PATCH", {"weight": 2})):
                status, reply = net.ask(method, f"/flows/f{port}", body)
                if not status:
                    return
                assert status in (200, 201), reply
                acknowledged.append((reply["revision"], f"f{port}", body["weight"]))

    with ThreadPoolExecutor(6) as pool:
        clients = [pool.submit(client) for _ in range(6)]
        wait_for(lambda: len(acknowledged) >= 40)
        net.stop(signal.SIGKILL)
    assert [future.result() for future in clients] == [None] * 6
    net.start(config)
    wait_until_healthy(net)
    weights = {flow["name"]: flow["weight"] for flow in net.ask("GET", "/flows")[1]["flows"]}
    assert all(weights[name] >= weight for _, name, weight in acknowledged)
    assert len({revision for revision, _, _ in acknowledged}) == len(acknowledged)
    on_switch = {f"f{port}" for port in re.findall(r"tp_dst=([1-9]\d*)", " ".join(net.tables()))}
    assert on_switch == weights.keys() - {"backup"}


@pytest.mark.parametrize("runtime", ["os-ken", "ryu"])
def test_tls_and_a_token(tmp_path, runtime):
    def certify(name, *signer):
        new = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -out {name}.pem"
        more = (
            "-subj",
            f"/CN={name}",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-addext",
            "keyUsage=digitalSignature,keyCertSign",
        )
        subprocess.run(["openssl", *new.split(), *more, *signer], cwd=tmp_path, check=True, capture_output=True)

    def present(name):
        net.run(f"ovs-vsctl set-ssl {tmp_path}/{name}.key {tmp_path}/{name}.pem {tmp_path}/ca.pem")
        net.point("s1 s2", "ssl:127.0.0.1:6653")

    certify("ca")
    certify("stranger")
    for name in ("controller", "switch"):
        certify(name, "-CA", "ca.pem", "-CAkey", "ca.key")
    token = "a-token-of-some-length"
    config = tmp_path / "net.yaml"
    (tmp_path / "token").write_text(token + "\n")
    pair = "certificate: controller.pem, key: controller.key"
    config.write_text(
        CONFIG
        + f"openflow: {{tls: {{{pair}, ca: ca.pem}}}}\n"
        + f"http: {{listen: '0.0.0.0:8080', token_file: token, tls: {{{pair}}}}}"
    )
    with closing(Deployment()) as net:
        command = [FAIRMETER, "controller", "--runtime", runtime]
        net.start(config, str(tmp_path / "ca.pem"), {"Authorization": f"Bearer {token}"}, command)
        present("stranger")
        wait_for(lambda: "certificate verify failed" in net.log())
        assert net.ask("GET", "/health")[1]["away"] == ["s1", "s2"] and net.tables() == []
        present("switch")
        wait_until_healthy(net)
        for wrong in ("", token, "Bearer", f"Bearer {token}x", f"Basic {token}", "Bearer é"):
            assert net.ask("POST", "/flows", VIDEO, {"Authorization": wrong})[0] == 401
        assert net.ask("POST", "/flows", VIDEO, {"Origin": "null"})[0] == 403
        assert net.ask("POST", "/flows", VIDEO, {"Host": "controller.example.org"})[0] == 201
        (tmp_path / "token").write_text(token[::-1])
        net.reload()
        assert net.ask("GET", "/flows")[0] == 401
        assert net.ask("GET", "/flows", None, {"Authorization": f"Bearer {token[::-1]}"})[0] == 200
        before = policing(net)
        assert net.stop(signal.SIGTERM) == 0
        assert policing(net) == before and len(before) == 4
        assert token not in net.log() and "Traceback" not in net.log()


def test_groups_share_as_one_and_are_stored(net, config):
    ports = [{"protocol": "udp", "dst_port": port} for port in (1, 2)]
    flows = [{**VIDEO, "name": f"red{n}", "group": "red", "match": match} for n, match in enumerate(ports)]
    assert net.ask("PATCH", "/flows", {"flows": flows})[0] == 200
    assert rates(net) == pytest.approx({"backup": 4.95, "red0": 2.475, "red1": 2.475})
    assert net.ask("GET", "/groups/red")[1]["origin"] is None
    status, receipt = net.ask("POST", "/groups", {"name": "red", "weight": 2})
    assert (status, receipt["group"]["rate_mbps"]) == (201, pytest.approx(6.6))
    assert net.ask("PATCH", "/groups/red", {"limit": "2M"})[0] == 200
    [red] = net.ask("GET", "/groups")[1]["groups"]
    assert red == {"name": "red", "weight": 2, "limit": 2, "origin": "api", "flows": ["red0", "red1"], "rate_mbps": 2}
    assert metrics(net)["fairmeter_group_allocated_bits_per_second", "red"] == 2e6
    state = config.parent / "net.state/state.json"
    before = state.read_text()
    assert json.loads(before)["groups"] == {"red": {"weight": 2, "limit": 2}}
    for method, path, body, status, words in [
        ("POST", "/groups", {"name": "red"}, 409, "already called red"),
        ("PATCH", "/groups/blue", {}, 404, "no group is called blue"),
        ("PUT", "/groups/red", {"limt": 1}, 422, "did you mean limit"),
        ("PUT", "/groups/-", {}, 422, "name: must be"),
        ("PATCH", "/flows/red0", {"priority": 0.5}, 422, "priority: expected a whole number"),
        ("PATCH", "/flows/red0", {"minimum": 3}, 422, "group red has a limit of 2 Mbit/s, and 3 are promised to red0"),
        ("PUT", "/flows/video", {**VIDEO, "minimum": 10}, 422, "the minimums do not fit: s1 → s2 can carry 9.9"),
        ("PUT", "/policy", {"name": "tokens"}, 422, "tokens cannot honour `group`"),
    ]:
        answer = net.ask(method, path, body)
        assert answer[0] == status and words in answer[1]["error"], answer
    assert state.read_text() == before
    assert net.ask("DELETE", "/groups/red")[0] == 200
    assert json.loads(state.read_text())["groups"] == {} and rates(net)["backup"] == pytest.approx(4.95)


@pytest.mark.parametrize("device", ["s1-s2", "h2"])
def test_health_and_metrics_show_a_minimum_that_a_failure_has_cut(net, device):
    def unmet():
        return net.ask("GET", "/health")[1]["unmet_minimums"]

    assert net.ask("POST", "/flows", {**VIDEO, "minimum": "7M", "priority": -1})[1]["flow"]["rate_mbps"] == 7
    assert wait_for(lambda: metrics(net).get(("fairmeter_flow_minimum_met", "video"))) and not unmet()
    net.run(f"ip link set {device} down")
    try:
        assert wait_for(unmet) == ["video"] == net.ask("GET", "/allocation")[1]["unmet_minimums"]
        shown = metrics(net)
        assert (shown["fairmeter_flow_minimum_met", "video"], shown["fairmeter_unmet_minimums",]) == (0, 1)
    finally:
        net.run(f"ip link set {device} up")
    wait_for(lambda: not unmet())
