"""Names come out of a file as they went in, or the file is refused."""

import pytest

from fairmeter import InputError
from fairmeter.topos import load_scenario, scenario_from_dict

FORMS = {
    "x.csv": "from,to,capacity\n{},{},1\n",
    "x.yaml": "topology:\n  links: [{{from: {}, to: {}}}]\n",
    "x.gml": 'graph [\nnode [ id 0 label "{}" ]\nnode [ id 1 label "{}" ]\nedge [ source 0 target 1 ] ]\n',
}


@pytest.mark.parametrize("name", ["Zürich", "Győr", "Москва", "Αθήνα", "東", "a→b", "Huế", "🙂"])
@pytest.mark.parametrize("stray", [b"\xe9", b"\xa0", b"\xff"])
def test_a_stray_byte_in_utf8_is_refused_at_its_line(tmp_path, name, stray):
    path = tmp_path / "x.csv"
    path.write_bytes(f"from,to\n{name},b\n".encode() + b"b,c" + stray + b"\nc,d\n")
    with pytest.raises(InputError, match=r"x\.csv:3: this is not UTF-8 text"):
        load_scenario(path)


@pytest.mark.parametrize("file", FORMS)
def test_the_longest_names_survive_and_longer_ones_are_refused(tmp_path, file):
    path = tmp_path / file
    path.write_text(FORMS[file].format("é" * 1000, "b" * 1000), "utf-8")
    scenario = load_scenario(path)
    assert scenario.network.switches == ("é" * 1000, "b" * 1000)
    assert scenario_from_dict(scenario.to_dict()) == scenario
    path.write_text(FORMS[file].format("a" * 1001, "b"))
    with pytest.raises(InputError, match=rf"{file}:2: .*'a{{20}}'… has 1,001 characters, more than the limit of 1,000"):
        load_scenario(path)
