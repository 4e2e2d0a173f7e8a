"""`fairmeter mn` on scripts that do not import it, Mininet's own examples among them, and on any topology."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import EXAMPLES, command

from fairmeter import InputError
from fairmeter.lab.mn._plugin._options import parse_command_line
from fairmeter.topos import load_scenario

MININET_EXAMPLES = Path(find_spec("mininet").origin).with_name("examples")
SCRIPTS = Path(__file__).with_name("mn_scripts")
TOPOLOGIES = Path(__file__).with_name("topologies")
FALSE_ALARM = re.compile(r"(?i)traceback|error|ignoring|unable to|exception|\*\*\* warning|WARNING: ofport(?!.*-1)")


@pytest.fixture(autouse=True)
def private_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.chdir(tmp_path)


def mn(*arguments, typed=()):
    """Run `fairmeter mn` with some lines `typed` at its prompt, check that it ends well, and return its output."""
    Path("typed").write_text("".join(f"{line}\n" for line in typed))
    done = command("mn", "--kernel", "host", *arguments, input="source typed\n")
    shown = done.stdout + done.stderr
    assert done.returncode == 0, shown
    assert not FALSE_ALARM.search(shown.replace("median error", "").replace("   error  ", "")), shown
    return shown


def pings(shown):
    return re.findall(r"\((\d+/\d+) received\)", shown)


def rates(shown):
    """Return each flow's rate in the tables of `allocation`, which have no demands."""
    return {name: float(rate) for name, rate in re.findall(r"(?m)^(\S+)(?: +\S+ +\S+)?? +(\d+\.\d{3})  \S", shown)}


@pytest.mark.lab
@pytest.mark.parametrize(
    ("example", "received"),
    [
        ("emptynet", ["2/2"]),
        ("multilink", ["2/2"]),
        ("numberedports", ["20/20"]),
        ("controllers2", ["12/12"] * 2),
        ("mobility", ["6/6"] * 4),
    ],
)
def test_mininets_examples(example, received):
    shown = mn(MININET_EXAMPLES / f"{example}.py", typed=["pingall 5"])
    assert pings(shown) == received
    assert "*** Starting fairmeter" in shown and "nothing is metered" not in shown


@pytest.mark.lab
def test_linuxrouter_routes_and_takes_a_flow_on_each_leg():
    Path("typed").write_text("pingall 5\nflow add h1 h2\nflow add h1 r0\nflow add r0-eth2 h2\n")
    done = command("mn", MININET_EXAMPLES / "linuxrouter.py", input="source typed\n")
    assert pings(done.stderr) == ["12/12"]
    assert "a flow for each leg, such as h1 to r0 and r0-eth2 to h2" in done.stderr
    assert rates(done.stdout) == {"h1-r0": 9.9, "r0-eth2-h2": 9.9}


@pytest.mark.guest
def test_vlanhost_keeps_its_vlans_apart_and_the_users_own_netem():
    typed = ["py net.ping(net.get('h1-100', 'h2-100', 'h1-101'), 1)", "py net.ping([h1, h2], 5)"]
    typed += ["h1 tc qdisc replace dev h1-eth0 root netem delay 300ms", "h1 ping -c1 h2"]
    shown = mn(MININET_EXAMPLES / "vlanhost.py", typed=typed)
    assert pings(shown) == ["2/6", "2/2"]
    assert "it is taken as a delay of 300ms" in shown and float(re.search(r"time=([\d.]+)", shown)[1]) >= 300
    assert "h1-100 -> h2-100 X" in shown and "nothing is metered" not in shown


@pytest.mark.guest
def test_simpleperf_gets_its_links_rate():
    shown = mn(MININET_EXAMPLES / "simpleperf.py", "testmode")
    assert float(re.search(r"Results: \['10M', '([\d.]+) Mbits", shown)[1]) == pytest.approx(9.7, rel=0.1)
    assert "a private lab applies none" in shown


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changing")
    done = command(
        "mn", "--kernel=host", "--policy=tokens", "--flow", "h1 h2", SCRIPTS / "changing.py", input="", cwd=folder
    )
    assert done.returncode == 0, done.stderr
    parts = re.split(r"(?m)^@(?!said)(.*)\n", done.stdout)
    return {"stdout": done.stdout, "stderr": done.stderr, **dict(zip(parts[1::2], parts[2::2], strict=True))}


@pytest.mark.lab
def test_a_script_takes_a_policy_and_flows_and_gets_no_false_error(steps):
    assert "tokens: 1 flow" in steps["first"]
    assert not FALSE_ALARM.search(steps["stderr"])
    assert float(re.search(r"([\d.]+) Mbits", steps["iperf"])[1]) == pytest.approx(6 * 0.95, rel=0.15)


@pytest.mark.lab
def test_the_users_own_limits_become_capacities(steps):
    wanted = {
        "first": 8,
        "htb": 6,
        "tbf": 4,
        "tbf changed": 5,
        "tbf deleted": 6,
        "qos cleared": 6,
        "policed": 2,
    }
    assert {step: rates(steps[step])["h1-h2"] / 0.99 for step in wanted} == pytest.approx(wanted)
    assert float(re.search(r"1 flow got ([\d.]+)", steps["qos"])[1]) == pytest.approx(2.97, rel=0.02)
    assert not steps["stdout"].count("@said Error") + steps["stdout"].count("@said RTNETLINK")
    assert "h1-eth0 has your own tc tbf: it is taken as a capacity of 4 Mbit/s" in steps["stderr"]
    assert "s2-eth2 has your own linux-htb QoS" in steps["stderr"]


@pytest.mark.lab
def test_a_tc_command_that_meets_fairmeters_qdiscs_does_not_fail_in_silence(steps):
    assert "parent 5:0 classid 5:1 htb rate 1mbit` failed on s1" in steps["stderr"]
    assert steps["stderr"].count("` failed on") == 1


@pytest.mark.lab
def test_a_scripts_changes_are_followed(steps):
    for step in ("new mac", "new address", "new host"):
        assert "1 received" in steps[step], step
    assert "no flows" in steps["detached"]
    assert "flow h1-h2: left out while a host is on no switch" in steps["stderr"]
    assert rates(steps["attached again"]) == {"h1-h2": 5.94}


@pytest.mark.lab
def test_a_script_that_attaches_by_itself_can_wait_and_has_our_commands():
    Path("own.py").write_text(
        "from mininet.net import CLI, Mininet\nfrom mininet.topo import LinearTopo\nfrom fairmeter.lab import attach\n"
        "net = Mininet(LinearTopo(2, lopts={'bw': 5}), controller=None, waitConnected=True)\nnet.start()\n"
        "with attach(net):\n    CLI(net)\nnet.stop()\n"
    )
    shown = mn("own.py", typed=["flow add h1 h2", "pingall"])
    assert (rates(shown), pings(shown)) == ({"h1-h2": 4.95}, ["2/2"])


@pytest.mark.lab
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--app", "nowhere.py"], "--app nowhere.py: no such file or program"),
        (["--nat"], "NAT needs this machine's network.*under plain mn"),
        ([MININET_EXAMPLES / "hwintf.py"], "for a hardware port, run outside the lab"),
        (["--controller", "remote", "--test", "pingall"], "nothing listens on 127.0.0.1:6653 inside.*--app"),
        ([SCRIPTS / "long_name.py"], "aggregation-switch1: the name is too long.* 15 characters"),
        ([SCRIPTS / "port_zero.py"], "it is on port 0 of s1"),
        (
            [SCRIPTS / "subnets.py", "--test", "fairmeter,2"],
            "h1 in subnet 10.0.1.0/24 has no route to h2 in subnet 10.0.2",
        ),
    ],
    ids=["app", "nat", "hardware", "remote", "long name", "port zero", "subnets"],
)
def test_what_cannot_work_is_refused(arguments, message):
    done = command("mn", *arguments, input="")
    assert done.returncode == 2
    assert re.search(message, done.stderr), done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.lab
def test_the_users_ryu_app_forwards_and_we_meter():
    flows = "--flow", "h1 h4 weight=2", "--flow", "h2 h3"
    network = "--topo", "tree,2,2", "--link", "tc,bw=6"
    shown = mn("--app", "ryu.app.simple_switch_13", "--app-log", "app.log", *network, *flows, "--test", "fairmeter,3")
    assert "forwarding: existing" in shown and "The enforcement check passed" in shown
    assert re.search(r"h1-h4 +3\.960", shown)
    assert "packet in" in Path("app.log").read_text()


@pytest.mark.lab
def test_an_os_ken_app_takes_the_place_of_a_scripts_controller():
    typed = ["flow add h1 h2", "pingall 5", "dpctl dump-flows"]
    shown = mn("--app", SCRIPTS / "bridge_app.py", MININET_EXAMPLES / "emptynet.py", typed=typed)
    assert "bridging switch 3" in shown and "priority=1 actions=NORMAL" in shown
    assert (rates(shown), pings(shown)) == ({"h1-h2": 9.9}, ["2/2"])


AWKWARD = """
topology:
  links:
    - {from: New York, to: Zürich Hauptbahnhof, capacity: 8}
    - {from: New York, to: "7", capacity: 3}
    - {from: "7", to: Zürich Hauptbahnhof, capacity: 3}
    - {from: New York, to: Zürich Hauptbahnhof, capacity: 50, up: false}
  hosts: [{name: a, switch: New York}, {name: b, switch: Zürich Hauptbahnhof}]
flows:
  - {name: one, src: a, dst: b, path: [New York, "7", Zürich Hauptbahnhof]}
  - {name: two, src: a, dst: b}
  - {name: three, src: New York, dst: b}
policy: maxmin-multipath
"""


@pytest.mark.lab
@pytest.mark.parametrize(
    "arguments",
    [
        ["awkward.yaml"],
        ["--flows", "all-pairs", "--custom", TOPOLOGIES / "editor.mn"],
        ["--flows=all-pairs", TOPOLOGIES / "two_pairs.py"],
    ],
    ids=["scenario", "miniedit", "custom"],
)
def test_mn_allocates_as_the_other_commands_do(arguments):
    Path("awkward.yaml").write_text(AWKWARD)
    planned = load_scenario(arguments[-1]).allocate()
    shown = mn("--headroom", "0", *arguments, typed=["allocation"])
    assert rates(shown) == pytest.approx({share.flow.name: share.rate for share in planned.flows}, abs=1e-3)


def test_arguments_are_split_between_us_mn_and_the_script():
    parsed = parse_command_line(
        ["--mac", "--policy", "gma", "-o", "paths=2", "--live", "--scale=1", "-vdebug", "--cont", "remote", "ring,4"]
    )
    assert parsed.keys == {"policy": "gma", "paths": "2", "live": True, "scale": "1"}
    assert (parsed.mn_arguments, parsed.controllers) == (["--mac", "-vdebug", "--topo", "ring,4"], ["remote"])
    script = str(EXAMPLES / "attach.py")
    parsed = parse_command_line(["--flow", "h1 h2", script, "--policy", "theirs"])
    assert (parsed.flows, parsed.keys, parsed.script) == (["h1 h2"], {}, [script, "--policy", "theirs"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.py"], "no such script"),
        (["--policy"], "--policy needs a value"),
        (["-o", "paths"], "expected KEY=VALUE"),
        (["--link", "tc", str(EXAMPLES / "attach.py")], "--link is for mn"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        parse_command_line(arguments)
