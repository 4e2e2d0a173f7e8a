import pytest

from fairmeter import Event, InputError
from fairmeter.topos import scenario_from_dict


def with_events(*events):
    links = [{"from": "a", "to": "b", "capacity": 10}, {"from": "b", "to": "a", "capacity": 4}]
    return scenario_from_dict(
        {
            "topology": {"links": links, "hosts": [{"name": "h", "switch": "a"}]},
            "flows": [
                {"name": "x", "src": "h", "dst": "b"},
                {"name": "y", "src": "a", "dst": "b", "start": 2, "stop": 4},
            ],
            "events": list(events),
        }
    )


@pytest.mark.parametrize(
    ("stated", "event"),
    [
        ({"link_down": ["a", "b"]}, Event(1, link_down=("a", "b"))),
        ({"link": ["a", "b"], "capacity": "5M"}, Event(1, link=("a", "b"), capacity=5)),
        ({"capacity": ["a", "b", 5]}, Event(1, link=("a", "b"), capacity=5)),
        ({"capacity": {"from": "h", "to": "a", "capacity": 5}}, Event(1, link=("h", "a"), capacity=5)),
        ({"flow": "x", "demand": 2}, Event(1, flow="x", demand=2)),
        ({"demand": {"x": "500k"}}, Event(1, flow="x", demand=0.5)),
        ({"demand": {"x": None}}, Event(1, flow="x")),
        ({"policy": "gma"}, Event(1, policy="gma")),
    ],
)
def test_an_event_is_read_and_written_back(stated, event):
    scenario = with_events({"at": "1000ms", **stated})
    assert scenario.events == (event,)
    assert scenario_from_dict(scenario.to_dict()) == scenario


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"link_down": ["a", "c"]}, "no host or switch is called c"),
        ({"link_down": ["h", "b"]}, "no link joins h and b"),
        ({"link_down": ["h", "a"]}, "only a link between two switches"),
        ({"link_dwn": ["a", "b"]}, "did you mean link_down"),
        ({"capacity": 5}, "link and capacity go together"),
        ({"flow": "z", "demand": 1}, "no flow is called z"),
        ({"policy": "fair"}, "unknown policy"),
        ({"policy": "gma", "stop": "x"}, "exactly one"),
        ({}, "exactly one"),
    ],
)
def test_a_bad_event_is_named(stated, cause):
    with pytest.raises(InputError, match=rf"events\[0\].*{cause}"):
        with_events({"at": 1, **stated})


def test_the_scenario_at_a_time():
    scenario = with_events(
        {"at": 5, "link_up": ["a", "b"]},
        {"at": 3, "link_down": ["b", "a"]},
        {"at": 5, "demand": {"y": 1}},
        {"at": 6, "start": "y"},
    )
    rates = [scenario.at(seconds).allocate().rates.tolist() for seconds in (0, 2, 3, 5, 6)]
    assert rates == [[10], [5, 5], [0, 0], [10], [9, 1]]


def test_scaling_reaches_the_events():
    scenario = with_events({"at": 1, "capacity": ["a", "b", 6]}, {"at": 2, "demand": {"y": 2}}).scaled(0.5)
    assert scenario.at(2).allocate().rates.tolist() == [2, 1]
