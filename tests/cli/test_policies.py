import json
from importlib.metadata import EntryPoint

import pytest
from click.testing import CliRunner

import fairmeter
from fairmeter import _policy
from fairmeter.cli import main


def policies(*args):
    return CliRunner().invoke(main, ["policies", *args], env={"COLUMNS": "200"})


def test_lists_every_policy_with_its_options():
    listed = {policy["name"]: policy for policy in json.loads(policies("--json").stdout)}
    assert list(listed) == fairmeter.policies()
    text = policies().stdout
    for name, policy in listed.items():
        assert policy["error"] is None
        assert name in text and policy["summary"] in text
        assert all(f"{option['name']}=" in text for option in policy["options"])
    assert listed["none"]["options"] == []


@pytest.mark.parametrize("name", fairmeter.policies())
def test_the_defaults_shown_are_the_defaults_used(name):
    shown = {option["name"]: option["default"] for option in json.loads(policies(name, "--json").stdout)["options"]}
    assert fairmeter.make_allocator(name, shown) == fairmeter.make_allocator(name)


def test_one_policy_shows_ranges_and_meanings():
    assert "paths=1  (integer, at least 1)\n    how many shortest paths" in policies("gma").stdout
    assert "(weight or equal or path-length)" in policies("tokens").stdout
    assert "no options" in policies("none").stdout


def test_an_unknown_name_exits_2():
    result = policies("token")
    assert result.exit_code == 2 and "did you mean tokens?" in result.stderr


def test_a_broken_plugin_does_not_hide_the_others(monkeypatch):
    installed = {
        **_policy.policy_entry_points(),
        "broken": EntryPoint("broken", "absent:Policy", "fairmeter.allocators"),
    }
    monkeypatch.setattr(_policy, "policy_entry_points", lambda: installed)
    result = policies()
    assert result.exit_code == 0
    assert "unavailable: cannot load absent:Policy" in result.stdout and "Max-min fair" in result.stdout
    assert policies("broken").exit_code == 2
