"""Mininet's shapes, `--custom` files and MiniEdit's files, as scenarios."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from fairmeter import Host, InputError, Link
from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

HERE = Path(__file__).parent
CHAINS = """
from pathlib import Path
from mininet.topo import LinearTopo
print("chatter")
Path("ran").touch()
topos = {"chain": lambda k=2, bw=4: LinearTopo(k, lopts={"bw": bw}), "other": LinearTopo}
"""
ROUTED = """
from mininet.topo import Topo
class Routed(Topo):
    def build(self):
        router = self.addNode("r0")
        for n in (1, 2):
            self.addLink(self.addSwitch(f"s{n}"), router, params2={"bw": 2 * n}, delay="3ms")
            self.addLink(self.addHost(f"h{n}"), f"s{n}", loss=1)
        self.addHost("spare")
if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("chains.py").write_text(CHAINS)


def fairmeter(line):
    return CliRunner().invoke(main, line.split())


@pytest.mark.parametrize(
    ("name", "switches", "hosts", "capacity"),
    [("minimal", 1, 2, 10), ("linear,3,2", 3, 6, 10), ("tree,depth=2,fanout=3,bw=5", 4, 9, 5), ("torus,3,3", 9, 9, 10)],
)
def test_mininets_shapes(name, switches, hosts, capacity):
    network = load_scenario(name).network
    assert (len(network.switches), len(network.hosts), set(network.capacities)) == (switches, hosts, {capacity})


def test_a_custom_file():
    network = load_scenario(HERE / "two_pairs.py").network
    assert network.links == (Link("s1", "s2", 3),)
    assert network.hosts[2] == Host("h3", "s2", 12)
    assert [link.capacity for link in load_scenario("chains.py:chain,3,bw=7").network.links] == [7, 7]


def test_a_router_is_a_switch_and_what_is_left_out_is_said():
    Path("routed.py").write_text(ROUTED)
    scenario = load_scenario("routed.py")
    assert scenario.network.links == (Link("s1", "r0", 2, 0.003), Link("s2", "r0", 4, 0.003))
    assert scenario.allocate().rates.tolist() == [2, 2]
    assert all(word in " ".join(scenario.warnings) for word in ("host r0", "host spare", "loss"))


@pytest.mark.parametrize(
    "line",
    [
        "allocate --json --custom chains.py --topo chain,3",
        "allocate --json --custom chains.py own.yaml",
        "compare chains.py:chain --no-traffic --policy maxmin --out out",
        "sweep --custom chains.py own.yaml chain,3 --no-traffic --seeds 2 --out out",
    ],
)
def test_the_commands_take_a_custom_file(line):
    Path("own.yaml").write_text("topology: {source: 'chains.py:chain'}\nflows: [{src: h1, dst: h2}]")
    done = fairmeter(line)
    assert done.exit_code == 0, done.output
    assert "chatter" not in done.stdout


def test_a_python_file_runs_only_if_the_user_names_it():
    Path("own.yaml").write_text("topology: {source: 'chains.py:chain'}")
    assert "add --custom chains.py" in fairmeter("allocate own.yaml").output
    assert fairmeter(f"allocate own.yaml --custom {HERE / 'two_pairs.py'}").exit_code == 2
    with pytest.raises(InputError, match="is code"):
        scenario_from_dict({"topology": {"source": "chains.py:chain"}})
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("source", "text", "message"),
    [
        ("chains.py", "", "name one of its topologies"),
        ("chains.py:chian", "", "did you mean chain"),
        ("chains.py:chain,1,2,3", "", "TypeError"),
        ("chains.py:chain,bw=0", "", "link h1 - s1: bw: must be above zero"),
        ("torus,1,1", "", "3x3"),
        ("tree,30,30", "", "more nodes than the limit"),
        ("x.py", "print 1", "x.py:1: not valid Python 3"),
        ("x.py", "topos = {}\n1 / 0", "x.py:2: ZeroDivisionError"),
        ("x.py", "topos = {'a': dict}", "must make a Topo"),
        ("x.py", "raise SystemError", "a Mininet script runs with"),
        ("x.py", "from mininet.net import Mininet\ntopos = {}\nMininet(None, None, None, no=1)", "x.py:3: this starts"),
        ("x.mn", "[]", "not a MiniEdit file"),
    ],
)
def test_mistakes_are_named(source, text, message):
    if text:
        Path(source).write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(source)


def test_a_miniedit_file():
    network = load_scenario(HERE / "editor.mn").network
    assert network.links == (Link("s1", "s2", 4),)
    assert network.hosts == (Host("h1", "s1"), Host("h2", "s2"))
    assert network.positions["h2"] == (9, -9)


def edited(kind, **options):
    data = json.loads((HERE / "editor.mn").read_text())
    data[kind][1]["opts"].update(options)
    Path("edited.mn").write_text(json.dumps(data))
    return load_scenario("edited.mn")


def test_miniedits_commands_are_not_run():
    assert "startCommand is not applied, on node h2" in edited("hosts", startCommand="touch ran").warnings[0]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("hosts", {"hostname": "h 2"}, r"hosts\[1\].opts.hostname: must be letters"),
        ("hosts", {"hostname": "h1"}, "another host"),
        ("hosts", {"hostname": "h3"}, r"links\[2\].dest: no host or switch is called h2"),
        ("hosts", {"ip": "ten"}, r"hosts\[1\]: .*ten"),
        ("switches", {"dpid": "xyz"}, r"switches\[1\]"),
        ("links", {"delay": "1ms 2ms"}, "delay: expected a number"),
    ],
)
def test_mistakes_in_a_miniedit_file_are_placed(kind, options, message):
    with pytest.raises(InputError, match=message):
        edited(kind, **options)
