"""A policy that never returns, wherever the controller calls it."""

import threading
from contextlib import closing

import pytest
from fake_controller import CONFIG, VIDEO, Controller
from support import wait_for

from fairmeter import InputError

POLICY = """
import threading, time
from fairmeter.plugins.maxmin import MaxMin

class Wedging(MaxMin):
    def allocate(self, problem):
        names = [flow.name for flow in problem.flows]
        in_engine = threading.current_thread().name == "fairmeter-engine"
        if "sleeps" in names:
            time.sleep(30)
        while "loops" in names or (in_engine and "loops-later" in names) or not problem.network.links[0].up:
            try:
                threading.current_thread().is_looping = True
            except Exception:
                pass
        return super().allocate(problem)
"""
TEXT = CONFIG.replace("policy: maxmin", "policy: wedging.py") + "policy_timeout: 1\n"
TIMED_OUT = "it did not finish within 1 s"


@pytest.fixture
def api(tmp_path):
    (tmp_path / "wedging.py").write_text(POLICY)
    with closing(Controller(tmp_path, TEXT)) as controller:
        yield controller
        assert controller.ask("POST", "/flows", VIDEO)[0] == 201 and controller.ask("GET", "/health")[0] == 200
        wait_for(lambda: not any(hasattr(thread, "is_looping") for thread in threading.enumerate()))


@pytest.mark.parametrize(("name", "status"), [("loops", 422), ("sleeps", 422), ("loops-later", 502)])
def test_the_write_fails_in_time_and_the_next_succeeds(api, name, status):
    before = api.snapshot()
    got, reply = api.ask("POST", "/flows", {**VIDEO, "name": name})
    assert got == status and TIMED_OUT in reply["error"]
    assert api.snapshot() == before


def test_so_does_a_reload_even_if_loading_the_policy_never_ends(api, tmp_path):
    (tmp_path / "asleep.py").write_text("import time\ntime.sleep(30)")
    for text in (TEXT.replace("backup", "loops"), TEXT.replace("wedging", "asleep")):
        with pytest.raises(InputError, match=TIMED_OUT):
            api.reload(text)


def test_a_policy_that_loops_after_a_failure_fails_the_health_check_until_that_is_over(api):
    api.switches.set_link("s1", "s2", up=False)
    assert TIMED_OUT in wait_for(lambda: api.get("/health")["errors"])[0]
    assert api.switches.rate("h1", "h3") == 9.9
    api.switches.set_link("s1", "s2", up=True)
