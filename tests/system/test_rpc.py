"""A call always returns, whatever is sent either way."""

import os
import socket
import sys
import threading
from contextlib import closing

import pytest

from fairmeter import InputError, RunError
from fairmeter.system.rpc import Peer, answer_calls


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


class Target:
    def echo(self, value):
        return value

    def unpicklable(self):
        return {"details": lambda: None}

    def unreadable(self):
        return Unreadable()

    def unpicklable_error(self):
        error = InputError("bad")
        error.lock = threading.Lock()
        raise error

    def refuse(self):
        raise InputError("bad", place=("flows", 0))

    def exit(self):
        sys.exit(3)


@pytest.fixture
def peer():
    ours, theirs = socket.socketpair()
    threading.Thread(target=answer_calls, args=[Target(), theirs.detach()], daemon=True).start()
    with closing(Peer("the target", ours, os.getpid())) as opened:
        yield opened


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (["unpicklable"], "the reply to unpicklable cannot be sent"),
        (["unreadable"], "the reply to unreadable cannot be read"),
        (["unpicklable_error"], "the reply to unpicklable_error cannot be sent"),
        (["echo", threading.Lock()], "the arguments of echo cannot be sent"),
        (["echo", Unreadable()], "the arguments of echo cannot be read"),
        (["exit"], "SystemExit: 3"),
    ],
)
def test_a_call_that_cannot_be_carried_fails_alone(peer, call, message):
    with pytest.raises(RunError, match=message):
        peer.call(*call)
    assert peer.call("echo", 1) == 1


def test_an_error_keeps_its_class_and_its_place(peer):
    with pytest.raises(InputError) as raised:
        peer.call("refuse")
    assert raised.value.place == ("flows", 0)
