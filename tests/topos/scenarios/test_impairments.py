"""Links' loss and jitter, and flows' congestion controls, in scenarios and tables."""

import pytest

from fairmeter import Flow, InputError, Link
from fairmeter.topos import load_scenario, scenario_from_dict


def scenario(link=(), flow=()):
    links = [{"from": "a", "to": "b", "capacity": 4, **dict(link)}]
    return scenario_from_dict({"topology": {"links": links}, "flows": [{"src": "a", "dst": "b", **dict(flow)}]})


@pytest.mark.parametrize("loss", ["2%", "2 %", "2 percent", 0.02, "0,02"])
def test_they_are_read_and_written_back(loss):
    read = scenario({"loss": loss, "jitter": "1ms"}, {"protocol": "tcp", "congestion": "bbr"})
    assert read.network.links == (Link("a", "b", 4, loss=0.02, jitter=0.001),) and not read.warnings
    assert read.flows[0].congestion == "bbr"
    assert scenario_from_dict(read.to_dict()) == read


def test_in_tables(tmp_path):
    (tmp_path / "links.csv").write_text("from,to,capacity,Packet loss (%),jitter_ms\na,b,4,0.5,2\n")
    (tmp_path / "flows.csv").write_text("src,dst,protocol,Congestion Control\na,b,TCP,BBR\n")
    (tmp_path / "s.yaml").write_text("topology: {source: links.csv}\nflows: flows.csv\n")
    read = load_scenario(tmp_path / "s.yaml")
    assert read.network.links == (Link("a", "b", 4, loss=0.005, jitter=0.002),)
    assert read.flows[0].congestion == "bbr"


@pytest.mark.parametrize(
    ("link", "flow", "words"),
    [
        ({"loss": 2}, {}, "loss: must be below 100%, not 2; a bare number is a share, so write 2%"),
        ({"loss": "100%"}, {}, "loss: must be below 100%"),
        ({"loss": "-1%"}, {}, "loss: must not be negative"),
        ({"jitter": "2 Mbit/s"}, {}, "jitter: unknown unit"),
        ({}, {"congestion": "bbr"}, "congestion: is for TCP"),
        ({}, {"congestion": "b b; r", "protocol": "tcp"}, "congestion: must be a name such as cubic"),
    ],
)
def test_what_is_refused(link, flow, words):
    with pytest.raises(InputError, match=words):
        scenario(link, flow)


def test_in_python_and_as_mininet_would_mean_it():
    with pytest.raises(InputError, match="loss must be a share below 1"):
        Link("a", "b", 4, loss=2)
    with pytest.raises(InputError, match="congestion is for TCP"):
        Flow("f", "a", "b", congestion="bbr")
    assert "0.5 is 50%" in scenario({"loss": 0.5}).warnings[0]
