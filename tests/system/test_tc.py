"""What `tc` prints about qdiscs is read, even where it is not quite JSON; and a `tc` that fails is replaced."""

import os
import signal
import sys
from contextlib import closing

import pytest

from fairmeter import RunError
from fairmeter.system import tc, watchdog
from fairmeter.system.tc import parse_qdiscs

STAND_IN = """
import signal, sys
for line in sys.stdin:
    if line == "hang\\n":
        signal.pause()
    if "show" in line:
        print("[]", flush=True)
"""
HTB = '{"kind":"htb","handle":"1:","dev":"a","root":true,"options":{"r2q":10},"bytes":5,"packets":1,"drops":0,"qlen":0}'
HFSC = '{"kind":"hfsc","handle":"5:","dev":"b","options":{default 1 },"bytes":70,"packets":2,"drops":3,"qlen":4}'


def test_a_qdisc_with_broken_options_loses_only_those():
    before, broken, after = parse_qdiscs(f"[{HTB},{HFSC},{HTB}]\n")
    assert [before] == [after] == parse_qdiscs(f"[{HTB}]")
    counters = {"bytes": 70, "packets": 2, "drops": 3, "qlen": 4}
    assert broken == {"kind": "hfsc", "handle": "5:", "dev": "b", "options": {}, **counters}


def test_other_text_is_an_error():
    with pytest.raises(RunError, match="cannot be read"):
        parse_qdiscs("qdisc htb 1: root")


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(tc, "in_netns", lambda *_: [sys.executable, "-S", "-c", STAND_IN])
    with closing(tc.Tc()) as process:
        yield process


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGKILL])
def test_a_process_that_is_stopped_or_dead_is_replaced(stand_in, number):
    first = stand_in.pid
    os.kill(first, number)
    os.waitid(os.P_PID, first, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
    assert stand_in.queues() == {} and stand_in.pid != first
    os.kill(stand_in.pid, signal.SIGSTOP)  # which does not hold up closing it either


def test_a_request_that_hangs_fails_and_the_next_succeeds(stand_in, monkeypatch):
    monkeypatch.setattr(watchdog, "_IDLE_TIMEOUT", 1.0)
    with pytest.raises(RunError, match="tc did not answer"):
        stand_in.run(["hang"])
    assert stand_in.queues() == {}
