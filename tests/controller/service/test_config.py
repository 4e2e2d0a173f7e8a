"""Configurations and stores, as `fairmeter controller --check` judges them."""

import json
import shutil
import socket
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import EXAMPLES, command

from fairmeter import PrerequisiteError, policies
from fairmeter.cli import main
from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._store import Store, read_state

GOOD = (EXAMPLES / "controller" / "two-bridges.yaml").read_text()
VERSION_1 = Path(__file__).with_name("state-1")
FLOW = "src: h1, dst: h3"


@pytest.fixture
def check(tmp_path):
    def run_check(text=GOOD):
        (tmp_path / "net.yaml").write_text(text)
        result = CliRunner().invoke(main, ["controller", "--check", str(tmp_path / "net.yaml")])
        return result.exit_code, result.output

    return run_check


def test_check_shows_a_first_set_up_and_writes_nothing(check, tmp_path):
    status, output = check()
    assert status == 0 and "+ flow backup: src h1, dst h3, rate 9.9, via [s1 s2]" in output
    assert [path.name for path in tmp_path.iterdir()] == ["net.yaml"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"0000000000000002"', "0x1", ":4: switches[1].dpid: the datapath id 0000000000000001 already belongs to s1"),
        ('"0000000000000002"', "two", ":4: switches[1].dpid: expected 16 hex digits"),
        ("to: s2", "to: s22", ":6: links[0].to: no switch is called s22; did you mean s2?"),
        ("capacity: 10", "capcity: 10", ":6: links[0].capcity: unknown key; did you mean capacity?"),
        ("capacity: 10", "capacity: 9 Tbit/s", ":6: links[0].capacity: queues shape up to 100 Gbit/s; use enforce"),
        ("10}\nhosts", "9 Tbit/s}\nenforce: meter\nhosts", ":13: flows[0]: 8.91e+06 Mbit/s is more than a meter"),
        ("port: 2,", "port: 10,", ":9: hosts[1].port: port 10 of s1 already belongs to the link s1 - s2"),
        ("10.0.0.2", "10.0.0.1", ":9: hosts[1].addresses: 10.0.0.1/32 already belongs to h1"),
        ("10.0.0.2", "10.0.0.2/24", ":9: hosts[1].addresses[0]: 10.0.0.2/24 is ambiguous"),
        ("10.0.0.2", "'fd00::g'", ":9: hosts[1].addresses[0]: expected an IP address"),
        ("[10.0.0.2]", "[10.0.0.2], mac: 'ff:ff:ff:ff:ff:ff'", ":9: hosts[1].mac: expected a host's MAC address"),
        ("10.0.0.3", "'fd00::3'", ":12: flows[0].match: one end has only IPv4 addresses, and the other only IPv6"),
        (", addresses: [10.0.0.3]", "", ":12: flows[0].match: h3 has no addresses"),
        ("policy: maxmin", "policy: reroute\nforwarding: existing", ":13: policy: reroute chooses paths"),
        (
            "from: s1, from_port: 10, to: s2",
            "directed: true, to: s1, from_port: 10, from: s2",
            ":12: flows[0]: there is no route",
        ),
        (FLOW, "src: h1, dst: h2", ":12: flows[0]: nothing limits it"),
        (FLOW, "src: s1, dst: h3", ":12: flows[0].src: no host is called s1"),
        (FLOW, f"{FLOW}, path: [s2]", ":12: flows[0].path: must lead from s1 to s2"),
        (FLOW, f"{FLOW}, protocol: tcp", ":12: flows[0].protocol: unknown key; it belongs under match"),
        (FLOW, f"{FLOW}, match: {{dst_port: 80}}", ":12: flows[0].match: a port needs the protocol tcp or udp"),
        (FLOW, f"{FLOW}, match: {{protocol: tcp, dst_port: 80-90}}", "the least around 80-90 is 80-95"),
        (FLOW, f"{FLOW}, match: {{dst: 10.0.0.2}}", ":12: flows[0].match: 10.0.0.2/32 is not within h3's addresses"),
        ("policy:", f"  - {{name: again, {FLOW}}}\npolicy:", ":13: flows[1].match: again and backup match the same"),
        ("maxmin", "maxmn", ":13: policy: unknown policy 'maxmn'"),
        ("maxmin", "maxmin\noptions:\n  gma:\n    pths: 2", ":16: options.gma.pths: unknown option"),
        ("maxmin", "maxmin\nhttp: {listen: '0.0.0.0:8080'}", ":14: http.listen: 0.0.0.0 is not a loopback address"),
        ("maxmin", "maxmin\nhttp: {token_file: net.yaml}", ":14: http.token_file: the file must hold one word"),
        ("maxmin", "maxmin\nopenflow: {tls: {certificate: a, key: b}}", ":14: openflow.tls.ca: missing"),
        ("maxmin", "maxmin\nopenflow: {tls: {certificate: a, key: b, ca: c}}", ":14: openflow.tls: cannot use"),
    ],
)
def test_an_error_names_its_line(check, old, new, message):
    status, output = check(GOOD.replace(old, new))
    assert status == 2 and "net.yaml:" in output and message in output


@pytest.mark.parametrize("key", ["token", "token_file"])
def test_a_misplaced_token_is_not_repeated(check, key):
    status, output = check(GOOD + f"http: {{{key}: what-should-be-secret}}")
    assert status == 2 and "secret" not in output


def test_listeners_default_to_loopback_and_others_draw_a_warning(check, tmp_path):
    assert "openflow 127.0.0.1:6653, http 127.0.0.1:8080" in check()[1]
    (tmp_path / "token").write_text("x" * 16)
    status, output = check(GOOD + "openflow: {listen: '0.0.0.0:6653'}\nhttp: {listen: '[::]:80', token_file: token}")
    assert status == 0 and output.count("without TLS") == 2


def test_a_datapath_id_is_read_as_open_vswitch_prints_it(check, tmp_path):
    check(GOOD.replace('"0000000000000001"', "0000000000000010").replace('"0000000000000002"', "10"))
    assert load_config(tmp_path / "net.yaml").fabric.dpids == {"s1": 16, "s2": 10}


@pytest.mark.parametrize("policy", policies())
def test_every_policy_starts_with_or_without_flows(check, policy):
    for text in (GOOD, GOOD[: GOOD.index("flows:")] + "policy: maxmin\n"):
        for live in ("true", "false"):
            status, output = check(text.replace("maxmin", policy) + f"live: {live}")
            assert status == 0, output


def test_a_store_of_version_1_is_read(check, tmp_path):
    shutil.copytree(VERSION_1, tmp_path / "net.state")
    status, output = check()
    assert status == 0 and "revision 3" in output and "flow video" not in output and "overrides the file's" in output
    stored = read_state(VERSION_1)
    assert (stored.policy.name, stored.flows[0].demand, stored.flows[0].match.dst_port) == ("tokens", 2, "5200-5207")
    assert "flows[0].name: a flow added through the API is called video" in check(GOOD.replace("backup", "video"))[1]
    assert "state.json: API flow video: src: no host is called h2" in check(GOOD.replace("name: h2", "name: h4"))[1]


@pytest.mark.parametrize("commit", ["cb497b4", "5704493"])
def test_a_store_that_a_release_wrote_opens_whole(check, tmp_path, commit):
    """Each was written through that release's API. Never regenerate them."""
    folder = shutil.copytree(Path(__file__).with_name(f"state-{commit}"), tmp_path / "net.state")
    original = json.loads((folder / "state.json").read_text())
    status, output = check(GOOD + "enforce: meter")
    changed = [line for line in output.splitlines() if line.startswith(("+", "~", "-"))]
    assert status == 0 and f"revision {original['revision']}" in output
    assert all(line.startswith("~ switch") for line in changed)  # the number of rules may differ

    with closing(Store(folder)) as store:
        store.save(read_state(folder))
    original.setdefault("groups", {})
    original["applied"]["settings"] |= {"enforce": "meter", "routing": "shortest", "forwarding": "fairmeter"}
    assert json.loads((folder / "state.json").read_text()) == original
    assert "~ settings: enforce meter -> queue" in check()[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 2, "novelty": 1}', "it has format 2, and this version reads up to 1"),
        ('{"format": 1, "flo', "not valid JSON"),
        ("[]", "this is not a controller's state"),
        (json.dumps({"format": 1, "policy": {"name": "mine.py"}}), "only the configuration may name one"),
    ],
)
def test_a_store_that_is_newer_or_damaged_is_refused(check, tmp_path, text, message):
    (tmp_path / "net.state").mkdir()
    (tmp_path / "net.state/state.json").write_text(text)
    status, output = check()
    assert status == 2 and "state.json" in output and message in output


def test_a_store_has_one_writer(tmp_path):
    with closing(Store(tmp_path / "state")) as store:
        store.save(read_state(VERSION_1))
        with pytest.raises(PrerequisiteError, match="another controller is using it"):
            Store(tmp_path / "state")
    Store(tmp_path / "state").close()
    assert read_state(tmp_path / "state") == read_state(VERSION_1)


def test_a_taken_port_is_an_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        (tmp_path / "net.yaml").write_text(GOOD + f"http: {{listen: {port}}}")
        done = command("controller", tmp_path / "net.yaml", timeout=60)
    assert (done.returncode, done.stderr) == (2, f"error: cannot listen on 127.0.0.1:{port}: Address already in use\n")


def test_minimums_priorities_and_groups_are_checked(check):
    promised = GOOD.replace(FLOW, f"{FLOW}, minimum: 2M, priority: 1, group: red")
    status, output = check(promised + "groups: {red: {limit: 3}, blue: {weight: 2}}")
    assert status == 0 and "minimum 2, priority 1, group red, rate 3" in output and "no flow is in group blue" in output
    status, output = check(promised + "groups: {red: {limit: 1}}")
    assert status == 2 and "flows: the minimums do not fit: group red has a limit of 1" in output
    assert "groups.red.limt: unknown key; did you mean limit?" in check(promised + "groups: {red: {limt: 1}}")[1]


def test_the_routing_reaches_the_policy(check):
    status, output = check(GOOD + "routing: ecmp\n")
    assert status == 0 and "routing ecmp" in output
    status, output = check(GOOD.replace("policy: maxmin\n", "") + "routing: ecmp\npolicy: gma\n")
    assert status == 2 and "policy gma cannot honour `routing: ecmp`" in output
