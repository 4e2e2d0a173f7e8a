"""Our commands at the `mininet>` prompt. Their docstrings are their help."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from typing import Any

import click
from rich.text import Text

from fairmeter._errors import FairmeterError, InputError
from fairmeter._model import Group
from fairmeter._policies import allocator_class, policies, suggest
from fairmeter.lab import Enforcer
from fairmeter.lab.mn._enforcer import attached
from fairmeter.lab.mn._plugin._check import measure_and_show
from fairmeter.lab.mn._plugin._choices import option_value
from fairmeter.lab.mn._plugin._following import changing, hear
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._net import enforcer_of
from fairmeter.lab.mn._plugin._words import FLOW_KEYS, GROUP_KEYS, add_flow, load_flows, split_words, values_of
from fairmeter.report._allocation_table import aligned, format_rate, table_lines
from fairmeter.report._terminal import stdout, warn

_FEW_FLOWS = 20  # after a change, more than these are summed up in a line


def _say(text: object) -> None:
    stdout().print(text, soft_wrap=True)


def _usage(command: str) -> InputError:
    return InputError(f"that is not how {command} is used; see `help {command}`")


def _show(enforcer: Enforcer, *, whole: bool = False) -> None:
    shared = enforcer.allocation()
    for text in shared.warnings:
        warn(text)
    if not shared.flows:
        _say(f"{shared.policy}: no flows, so all traffic is best effort; see `help flow`")
        return
    table = Text.from_ansi("\n".join(table_lines(shared, bold=True)))
    _say(table if whole or len(shared.flows) <= _FEW_FLOWS else table.split()[-1])
    if any(len(share.paths) > 1 for share in shared.flows):
        _say("One connection takes one path, chosen by its source port, and gets at most that path's rate.")


def flow(enforcer: Enforcer, line: str) -> None:
    """List, add or remove flows. What belongs to no flow is best effort.

    flow                       list the flows
    flow add SRC DST [KEY=VALUE]...
                               meter what host SRC sends to host DST
        name=NAME  demand=RATE  weight=NUMBER  path=s1,s2,...
        minimum=RATE  priority=NUMBER  group=NAME
        protocol=tcp|udp|icmp  only this protocol; otherwise all IP
        port=NUMBER            only this destination port
        offer=RATE             what `measure` sends over UDP
    flow remove NAME...        remove some flows
    flow clear                 remove them all
    flow load SOURCE           replace them with all-pairs, gravity or a CSV file
    """
    words, named = split_words(line, None)
    match words:
        case ["add", src, dst]:
            add_flow(enforcer, (src, dst), split_words(line, FLOW_KEYS)[1])
        case ["remove", *names] if names and not named:
            for name in names:
                enforcer.traffic_of(name)
            enforcer.set_flows(each for each in enforcer.scenario.flows if each.name not in names)
        case ["clear"] if not named:
            enforcer.set_flows(())
        case ["load", *source] if len(source) + len(named) == 1:
            enforcer.set_flows(load_flows(enforcer, source[0] if source else "=".join(*named.items())))
        case [] | ["list"] if not named:
            if flows := enforcer.scenario.flows:
                rows = [(each.name, each.src, each.dst, enforcer.traffic_of(each.name)) for each in flows]
                _say(_table(("flow", "from", "to", "takes"), rows))
                return
        case _:
            raise _usage("flow")
    _show(enforcer)


def group(enforcer: Enforcer, line: str) -> None:
    """List or change the groups. The flows of a group share as one; `flow add ... group=NAME` puts one in.

    group                                          list them
    group NAME [weight=NUMBER] [limit=RATE|none]   change one
    group remove NAME                              back to weight 1 and no limit
    """
    words, named = split_words(line, GROUP_KEYS)
    scenario = enforcer.scenario
    groups = {**scenario.groups, **scenario.problem().used_groups}
    match words:
        case [name] if named:
            enforcer.set_group(name, replace(groups.get(name, Group()), **values_of(named, GROUP_KEYS)))
        case ["remove", name] if not named:
            if name not in groups:
                raise InputError(f"no group is called {name}; {suggest(name, groups)}")
            enforcer.set_group(name, None)
        case [] | ["list"] if not named:
            sizes = Counter(each.group for each in scenario.flows)
            rows = [
                (name, f"{own.weight:g}", "-" if own.limit is None else format_rate(own.limit), str(sizes[name]))
                for name, own in groups.items()
            ]
            headings = "group", "weight", "limit", "flows"
            _say(_table(headings, rows, right=headings[1:]) if rows else "no groups; see `help group`")
            return
        case _:
            raise _usage("group")
    _show(enforcer)


def policy(enforcer: Enforcer, line: str) -> None:
    """Show or change the policy.

    policy                           show it, and the others
    policy NAME [OPTION=VALUE]...    change it; NAME may be a .py file
    """
    words, named = split_words(line, None)
    if len(words) > 1:
        raise _usage("policy")
    scenario = enforcer.scenario
    if words or named:
        options = {key: option_value(text) for key, text in named.items()}
        enforcer.set_policy(words[0] if words else scenario.policy, **options)
        _show(enforcer)
    else:
        chosen = (f"{key}={value}" for key, value in scenario.options.get(scenario.policy, {}).items())
        _say(f"{' '.join([scenario.policy, *chosen])}\ninstalled: {', '.join(policies())}")


def allocation(enforcer: Enforcer, line: str) -> None:
    """Show the allocation that is on the switches.

    allocation            each flow's rate and paths
    allocation FLOW...    why these flows got their rates
    """
    names = split_words(line)[0]
    if not names:
        _show(enforcer, whole=True)
    for name in names:
        enforcer.traffic_of(name)
        _say(f"{name}: {enforcer.allocation().explain(name)}")


def meters(enforcer: Enforcer, line: str) -> None:
    """Show each flow's meters, and the bytes that the switch has let through them and dropped."""
    if line.strip():
        raise _usage("meters")
    rows = [
        (
            name,
            own.switch,
            " ".join(map(str, own.rates)),
            " ".join(map(format_rate, own.rates.values())),
            f"{own.passed_bytes:,}",
            f"{own.dropped_bytes:,}",
        )
        for name, own in enforcer.meters().items()
    ]
    headings = "flow", "switch", "meter", "Mbit/s", "bytes passed", "bytes dropped"
    _say(_table(headings, rows, right=headings[2:]) if rows else "no flow has a meter")


def measure(enforcer: Enforcer, line: str) -> None:
    """Send traffic through every flow, and show what each gets, as `fairmeter run` does.

    measure [SECONDS] [out=DIR]    for 10 s unless told; out=DIR writes DIR/result.json
    """
    words, named = split_words(line, ["out"])
    if len(words) > 1:
        raise _usage("measure")
    measure_and_show(enforcer, words[0] if words else None, named.get("out"))


def refresh(enforcer: Enforcer, line: str) -> None:
    """Have fairmeter read the network again, after you have added or changed nodes, links or addresses."""
    if line.strip():
        raise _usage("refresh")
    enforcer.refresh()
    for text in enforcer.scenario.warnings:
        warn(text)
    _show(enforcer)


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]], right: tuple[str, ...] = ()) -> object:
    return aligned(dict(zip(headings, zip(*rows, strict=True), strict=True)), right)


def choices(enforcer: Enforcer, words: list[str]) -> list[str]:
    """What may follow some words."""
    scenario = enforcer.scenario
    match words:
        case ["flow"]:
            return ["add", "remove", "clear", "load", "list"]
        case ["flow", "add"] | ["flow", "add", _]:
            return [host.name for host in scenario.network.hosts if host.name not in words[2:]]
        case ["flow", "add", *_]:
            keys = [f"{key}=" for key in FLOW_KEYS if key != "protocol"]
            return [*keys, "protocol=tcp", "protocol=udp", "protocol=icmp"]
        case ["flow", "remove", *_] | ["allocation", *_]:
            return [each.name for each in scenario.flows]
        case ["flow", "load"]:
            return ["all-pairs", "gravity"]
        case ["group"] | ["group", "remove"]:
            return [*{**scenario.groups, **scenario.problem().used_groups}, *["remove"] * (len(words) == 1)]
        case ["group", *_]:
            return [f"{key}=" for key in GROUP_KEYS]
        case ["policy"]:
            return policies()
        case ["policy", name, *_] if name in policies():
            return [f"{key}=" for key in allocator_class(name).model_fields]
        case ["measure", *_]:
            return ["out="]
    return []


def _complete(cli: Any, text: str, line: str, _start: int, end: int) -> list[str]:
    *words, word = line[:end].split(" ")
    if (enforcer := attached(cli.mn)) is None:
        return []
    with suppress(FairmeterError):
        # Readline also breaks words at - and =, and replaces only the `text` after the break.
        found = choices(enforcer, list(filter(None, words)))
        return [each[len(word) - len(text) :] for each in found if each.startswith(word)]
    return []


def _as_command(action: Callable[[Enforcer, str], None]) -> Callable[[Any, str], None]:
    def command(cli: Any, line: str) -> None:
        try:
            with changing:
                action(enforcer_of(cli.mn), line)
        except FairmeterError as error:
            click.echo(f"error: {error}", err=True)

    command.__doc__ = inspect.getdoc(action)
    return command


def _followed_by(own: Callable[[Any, str], None], action: Callable[[Enforcer, str], None]) -> Callable[..., None]:
    @wraps(own)
    def command(cli: Any, line: str) -> None:
        own(cli, line)
        if attached(cli.mn):
            _as_command(action)(cli, line)

    return command


def _after_link(enforcer: Enforcer, line: str) -> None:
    enforcer.allocation()  # waits, so that the next command finds the new routes
    if enforcer.scenario.flows and line.split()[2:] in (["up"], ["down"]):
        _show(enforcer)


def _after_switch(enforcer: Enforcer, line: str) -> None:
    if line.split()[1:] == ["start"]:  # a new bridge has lost its ports' shaping
        enforcer.refresh(if_changed=True)


def _shell(plain: Callable[[Any, str], None], cli: Any, line: str) -> None:
    with changing:
        hear(line, on_host=False)
        plain(cli, line)


def add_commands(cli: Any) -> None:
    """Add our commands to Mininet's `CLI` class, and follow its `link`, `switch` and `sh`."""
    for action in (flow, group, policy, allocation, meters, measure, refresh):
        setattr(cli, f"do_{action.__name__}", _as_command(action))
        setattr(cli, f"complete_{action.__name__}", _complete)
    cli.do_link = _followed_by(cli.do_link, _after_link)
    cli.do_switch = _followed_by(cli.do_switch, _after_switch)
    around(cli, "do_sh", _shell)
    cli.do_wait = _wait  # which PyPI's Mininet lacks


def _wait(cli: Any, _line: str) -> None:
    """Wait until all switches have connected to a controller."""
    cli.mn.waitConnected()
