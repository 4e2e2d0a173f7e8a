"""Ports and cables that are not as the configuration says, and what the log says of links."""

import logging
from contextlib import closing

import pytest
from deployment import CONFIG as DEPLOYED_CONFIG
from deployment import Deployment
from fake_controller import CONFIG, VIDEO, Controller
from support import FAIRMETER, wait_for

from fairmeter.controller._drift import _wiring
from fairmeter.controller._openflow._runtime import ofp

H1, H2, LINK = (1, 1), (1, 2), (1, 10)


@pytest.fixture
def api(tmp_path):
    with closing(Controller(tmp_path)) as controller:
        yield controller


def errors_after_polls(api):
    for _ in range(2):
        api.supervisor.verify(10)
    status, health = api.ask("GET", "/health")
    assert (status == 503) == bool(health["errors"])
    return health["errors"]


def test_a_port_that_is_missing_or_does_not_forward_is_named(api, caplog):
    assert errors_after_polls(api) == []
    api.switches.missing_ports = {H2}
    api.switches.port_configs = {H1: ofp.OFPPC_NO_RECV, LINK: ofp.OFPPC_NO_FWD}
    api.switches.report_ports(1)
    errors = errors_after_polls(api)
    assert [error.removesuffix(": it is set to no-forward or no-receive") for error in errors] == [
        "link s1:10 - s2:10: port 10 of s1 does not forward",
        "host h1: port 1 of s1 does not forward",
        "host h2: port 2 of s1 does not exist",
    ]
    assert [caplog.messages.count(error) for error in errors] == [1, 1, 1]
    assert api.rates() == {"backup": 0}
    assert api.ask("POST", "/flows", VIDEO)[0] == 202
    api.switches.missing_ports, api.switches.port_configs = set(), {}
    api.switches.report_ports(1)
    assert errors_after_polls(api) == []


def test_a_link_whose_port_is_missing_is_down_with_a_warning(api):
    api.switches.missing_ports = {LINK}
    api.switches.report_ports(1)
    assert errors_after_polls(api) == []
    health = api.get("/health")
    assert "link s1:10 - s2:10: port 10 of s1 does not exist" in health["warnings"] and health["links_down"]


@pytest.mark.parametrize("forwarding", ["fairmeter", "existing"])
def test_hosts_that_answer_at_each_others_ports_are_named(tmp_path, forwarding):
    def replug(*addresses):
        api.switches.addresses[H1], api.switches.addresses[H2] = addresses
        for up in (False, True):
            api.switches.set_port(H1, up=up)
            api.supervisor.verify(10)
        return errors_after_polls(api)

    with closing(Controller(tmp_path, CONFIG + f"forwarding: {forwarding}")) as api:
        first, second = api.switches.addresses[H1], api.switches.addresses[H2]
        assert replug(second, first) == [
            "host h1: 10.0.0.1 answers at port 2 of s1, which belongs to host h2, and not at port 1 of s1",
            "host h2: 10.0.0.2 answers at port 1 of s1, which belongs to host h1, and not at port 2 of s1",
        ]
        assert replug(first, second) == []
        assert replug(first + second, first + second) == []  # one machine with two links
        assert replug((), second) == []  # a host that is off


def test_a_link_that_leads_elsewhere_is_named(api):
    api.switches.model.peers[LINK] = (2, 1)
    api.switches.set_port(H1, up=False)
    assert errors_after_polls(api) == [
        "link s1:10 - s2:10: port 10 of s1 leads to port 1 of s2, which belongs to host h3"
    ]


def test_a_flood_of_the_probes_address_takes_their_rule_away_for_a_while(api, monkeypatch):
    def has_rule():
        return any(rule.output == ofp.OFPP_CONTROLLER for rule in api.switches.model.tables.rules.values())

    monkeypatch.setattr(_wiring, "_FLOOD_PAUSE", 2)
    assert errors_after_polls(api) == [] and has_rule()
    for _ in range(1000):
        api.switches.engine.frame_received(H2, bytes.fromhex("02fa1e000002"))
    api.supervisor.verify(10)
    assert not has_rule() and "port 2 of s1 floods" in api.get("/health")["warnings"][0]
    wait_for(lambda: has_rule() and not api.get("/health")["warnings"])


def test_links_that_go_down_and_up_are_logged(api, caplog):
    def logged_after(change, *arguments, **options):
        caplog.clear()
        change(*arguments, **options)
        api.supervisor.verify(10)
        return [message for message in caplog.messages if "link" in message]

    caplog.set_level(logging.INFO, "fairmeter.service")
    assert logged_after(api.switches.set_link, "s1", "s2", up=False) == ["link s1:10 - s2:10 is down"]
    assert logged_after(api.switches.set_port, H2, up=False) == ["the link to h2 is down"]
    assert logged_after(api.switches.disconnect, "s1") == logged_after(api.switches.connect, "s1") == []
    assert logged_after(api.switches.set_link, "s1", "s2", up=True) == ["link s1:10 - s2:10 is up"]
    assert logged_after(api.switches.set_port, H2, up=True) == ["the link to h2 is up"]


@pytest.mark.lab
@pytest.mark.parametrize(("forwarding", "runtime"), [("fairmeter", "ryu"), ("existing", "os-ken")])
def test_real_bridges_and_hosts(tmp_path, forwarding, runtime):
    def wait_for_errors(*starts):
        def match():
            errors = net.ask("GET", "/health")[1]["errors"]
            return len(errors) == len(starts) and all(map(str.startswith, errors, starts))

        wait_for(match)

    def reload(text):
        config.write_text(text)
        net.reload()

    config = tmp_path / "net.yaml"
    right = DEPLOYED_CONFIG.replace("10.0.0.1", "10.0.0.1, 'fd00::1'") + f"forwarding: {forwarding}\n"
    config.write_text(right.replace("port: 2,", "port: 7,"))
    with closing(Deployment()) as net:
        if forwarding == "existing":  # so that the controller dials the bridges
            for bridge in ("s1", "s2"):
                net.run(f"ovs-vsctl del-controller {bridge}")
                net.run(f"ovs-ofctl -O OpenFlow13 add-flow {bridge} priority=0,actions=NORMAL")
        net.run("ip address add fd00::1/64 dev eth0 nodad", "h1")
        net.start(config, None, None, [FAIRMETER, "controller", "--runtime", runtime])
        wait_for_errors("host h2: port 7 of s1 does not exist")
        reload(right.replace("s1, port: 1,", "s1, port: X,").replace("port: 2,", "port: 1,").replace("X", "2"))
        wait_for_errors(
            "host h1: 10.0.0.1 answers at port 1 of s1",
            "host h1: fd00::1 answers at port 1 of s1",
            "host h2: 10.0.0.2 answers at port 2 of s1",
        )
        reload(right)
        net.run("ovs-ofctl -O OpenFlow13 mod-port s2 1 no-forward")
        wait_for_errors("host h3: port 1 of s2 does not forward")
        net.run("ovs-ofctl -O OpenFlow13 mod-port s2 1 forward")
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert "the link to h3 is up" in net.log() and "Traceback" not in net.log()
