"""A policy that never returns, or ends its process, wherever the controller calls it."""

from contextlib import closing

import pytest
from fake_controller import CONFIG, VIDEO, Controller
from support import is_running, wait_for

from fairmeter import InputError

pytestmark = pytest.mark.slow
POLICY = """
import os, re, subprocess
from dataclasses import replace
from pathlib import Path
from fairmeter import Evidence
from fairmeter.plugins.maxmin import MaxMin

def note(name, text):
    with Path(__file__).with_name(name).open("a") as file:
        print(text, file=file)

def hold_the_gil():
    note("pids", f"{os.getpid()} {subprocess.Popen(['sleep', '60']).pid}")
    re.fullmatch("(a+)+b", "a" * 100)

class Endless(Evidence):
    def explain(self, allocation, flow):
        hold_the_gil()

class Wedging(MaxMin):
    def allocate(self, problem):
        note("calls", len(problem.flows))
        if "loops" in problem.index or not problem.network.links[0].up:
            hold_the_gil()
        if "crashes" in problem.index:
            os._exit(1)
        allocation = super().allocate(problem)
        return replace(allocation, evidence=Endless()) if "inexplicable" in problem.index else allocation
"""
TEXT = CONFIG.replace("policy: maxmin", "policy: wedging.py") + "policy_timeout: 1\n"
TIMED_OUT = "it did not finish within 1 s"


@pytest.fixture
def api(tmp_path):
    (tmp_path / "wedging.py").write_text(POLICY)
    (tmp_path / "pids").touch()
    with closing(Controller(tmp_path, TEXT)) as controller:
        yield controller
        assert controller.ask("POST", "/flows", VIDEO)[0] == 201 and controller.ask("GET", "/health")[0] == 200
        wait_for(lambda: not any(map(is_running, (tmp_path / "pids").read_text().split())))


@pytest.mark.parametrize(("name", "cause"), [("loops", TIMED_OUT), ("crashes", "it ended the process")])
def test_the_write_fails_in_time_and_the_next_succeeds(api, name, cause):
    before = api.snapshot()
    status, reply = api.ask("POST", "/flows", {**VIDEO, "name": name})
    assert status == 422 and cause in reply["error"]
    assert api.snapshot() == before
    assert "s1" in api.get("/allocation")["flows"][0]["explanation"]  # which was lost with the process


def test_so_does_a_reload_even_if_loading_the_policy_never_ends(api, tmp_path):
    (tmp_path / "huge.py").write_text("10**10**8")
    for text in (TEXT.replace("backup", "loops"), TEXT.replace("wedging", "huge")):
        with pytest.raises(InputError, match=TIMED_OUT):
            api.reload(text)


def test_a_policy_that_loops_after_a_failure_fails_the_health_check_until_that_is_over(api):
    api.switches.set_link("s1", "s2", up=False)
    assert TIMED_OUT in wait_for(lambda: api.get("/health")["errors"])[0]
    assert api.switches.rate("h1", "h3") == 9.9
    api.switches.set_link("s1", "s2", up=True)


def test_a_write_asks_the_policy_once_and_an_explanation_that_never_ends_is_tried_once(api, tmp_path):
    assert api.ask("POST", "/flows", {"name": "inexplicable", "src": "h3", "dst": "h1"})[0] == 201
    assert (tmp_path / "calls").read_text().split() == ["1", "2"]
    for _ in range(2):
        status, reply = api.ask("GET", "/allocation")
        assert status == 503 and TIMED_OUT in reply["error"]
    assert (tmp_path / "pids").read_text().count("\n") == 1
