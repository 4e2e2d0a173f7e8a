"""Names come out of a file as they went in, or the file is refused."""

import json

import pytest
from click.testing import CliRunner

from fairmeter import InputError
from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

FORMS = {
    "x.csv": "from,to,capacity\n{},{},1\n",
    "x.yaml": "topology:\n  links: [{{from: {}, to: {}}}]\n",
    "x.gml": 'graph [\nnode [ id 0 label "{}" ]\nnode [ id 1 label "{}" ]\nedge [ source 0 target 1 ] ]\n',
}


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


CONTROLLING = {
    "x.csv": "from,to,{0}\na,b,1\n",
    "y.csv": "from,to\na{0},b\n",
    "x.dot": 'graph {{ "a{0}" -- b; "A{0}" -- b }}',
    "x.txt": "NODES ( a{0} b )\nLINKS ( L ( a{0} b ) 1 0 0 0 ( ) )",
    "y.txt": "NODES ( a b )\nLINKS ( L ( a{0} b ) 1 0 0 0 ( ) )",
    "x.intra": "a{0} b 1\n",
    "x.yaml": 'topology: {{source: ring}}\n"{1}": 1',
    "y.yaml": 'topology: {{source: ring}}\noptions: {{"{1}": {{}}}}',
    "z.yaml": 'topology: {{links: [{{from: "a{1}", to: b}}]}}',
}


@pytest.mark.parametrize("file", CONTROLLING)
@pytest.mark.parametrize("code", ["\x1b[31m", "\x1b]0;x\x07", "\x9b31m", "\u202e"])
def test_no_control_character_reaches_the_terminal(tmp_path, file, code):
    (tmp_path / file).write_text(CONTROLLING[file].format(code, json.dumps(code)[1:-1]), "utf-8")
    for command in (["allocate", "--explain"], ["polytope"]):
        result = CliRunner().invoke(main, [*command, str(tmp_path / file)], color=True)
        assert result.exit_code in (0, 2) and result.output
        assert code[0] not in result.output


@pytest.mark.parametrize(
    ("file", "text", "location"),
    [
        ("x.yaml", "topology:\n  links:\n  - {from: Bern, to: b}\n  - {from: bern, to: b}", "x.yaml:4"),
        ("x.dot", 'graph {\n\n"New York" -- b\n"new  york" -- b }', "x.dot: node new  york"),
    ],
)
def test_similar_names_get_a_warning(links, file, text, location):
    assert links(text, file).warnings[0].startswith(f"{location}: names that differ only in letter case or spacing")
