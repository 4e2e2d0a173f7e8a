"""fairmeter's commands at the `mininet>` prompt, and `--test fairmeter`. A command's docstring is its help."""

from __future__ import annotations

import atexit
import inspect
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import click
from mininet.cli import CLI
from rich.text import Text

from fairmeter._errors import FairmeterError, InputError, RunError, name_some
from fairmeter._files import check_writable
from fairmeter._model import Flow, Group
from fairmeter._policy import allocator_class, policies, suggest
from fairmeter._result import RESULT_FILE, FlowResult, Result
from fairmeter._scenario import Scenario
from fairmeter._units import BYTES_PER_MBIT, parse_number, parse_time
from fairmeter.lab.mn._enforcer import Enforcer, attached
from fairmeter.lab.mn._plugin._net import add_flow, count_flows, enforcer_of, load_flows, managed
from fairmeter.lab.mn._plugin._options import FLOW_KEYS, GROUP_KEYS, parse_option_value, parse_values, split_words
from fairmeter.lab.mn._plugin._session import exit_on_error, session
from fairmeter.report._allocation import table_lines
from fairmeter.report._result_table import result_table
from fairmeter.report._terminal import aligned, format_rate, stderr, stdout, warn

_MAX_LISTED_FLOWS = 20  # after a change, more are summed up in a line
_HISTORY_LINES = 1000
_MAX_ALL_PAIRS_HOSTS = 10
_TOLERANCES = {"udp": 0.02, "tcp": 0.05}  # shares of the allocation
_CLOCK_ERROR = 0.01  # seconds by which a receiver may misplace each end of a window
_MAX_WINDOW_ERROR = 0.05  # share of the allocation

Action = Callable[[Enforcer, str], None]


def _flow(enforcer: Enforcer, line: str) -> None:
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
    flows = enforcer.scenario.flows
    match words:
        case ["add", src, dst]:
            _, named = split_words(line, FLOW_KEYS)
            add_flow(enforcer, src, dst, named)
        case ["remove", *names] if names and not named:
            for name in names:
                enforcer.traffic_of(name)  # refuses an unknown name
            enforcer.set_flows(flow for flow in flows if flow.name not in names)
        case ["clear"] if not named:
            enforcer.set_flows(())
        case ["load", source] if not named:
            load_flows(enforcer, source)
        case ["load"] if len(named) == 1:  # such as gravity,seed=2
            load_flows(enforcer, "=".join(named.popitem()))
        case [] | ["list"] if not named:
            if flows:
                rows = [(flow.name, flow.src, flow.dst, enforcer.traffic_of(flow.name)) for flow in flows]
                _print_table(("flow", "from", "to", "takes"), rows)
                return
        case _:
            raise _usage_error("flow")
    _print_allocation(enforcer)


def _group(enforcer: Enforcer, line: str) -> None:
    """List or change the groups. The flows of a group share as one; `flow add ... group=NAME` puts one in.

    group                                          list them
    group NAME [weight=NUMBER] [limit=RATE|none]   change one
    group remove NAME                              back to weight 1 and no limit
    """
    words, named = split_words(line, GROUP_KEYS)
    scenario = enforcer.scenario
    groups = _all_groups(scenario)
    match words:
        case [name] if named:
            enforcer.set_group(name, replace(groups.get(name, Group()), **parse_values(named, GROUP_KEYS)))
        case ["remove", name] if not named:
            if name not in groups:
                raise InputError(f"no group is called {name}; {suggest(name, groups)}")
            enforcer.set_group(name, None)
        case [] | ["list"] if not named:
            _print_groups(scenario)
            return
        case _:
            raise _usage_error("group")
    _print_allocation(enforcer)


def _policy(enforcer: Enforcer, line: str) -> None:
    """Show or change the policy.

    policy                           show it, and the others
    policy NAME [OPTION=VALUE]...    change it; NAME may be a .py file
    """
    words, named = split_words(line, None)
    if len(words) > 1:
        raise _usage_error("policy")
    scenario = enforcer.scenario
    if words or named:
        options = {key: parse_option_value(text) for key, text in named.items()}
        enforcer.set_policy(words[0] if words else scenario.policy, **options)
        _print_allocation(enforcer)
    else:
        current = [f"{key}={value}" for key, value in scenario.options.get(scenario.policy, {}).items()]
        _print(" ".join([scenario.policy, *current]))
        _print(f"installed: {', '.join(policies())}")


def _allocation(enforcer: Enforcer, line: str) -> None:
    """Show the allocation that is on the switches.

    allocation            each flow's rate and paths
    allocation FLOW...    why these flows got their rates
    """
    names, _ = split_words(line)
    if not names:
        _print_allocation(enforcer, in_full=True)
    for name in names:
        enforcer.traffic_of(name)  # refuses an unknown name
        _print(f"{name}: {enforcer.allocation().explain(name)}")


def _meters(enforcer: Enforcer, line: str) -> None:
    """Show each flow's meters, and the bytes that the switch has let through them and dropped."""
    if line.strip():
        raise _usage_error("meters")
    rows = []
    for name, meters in enforcer.meters().items():
        ids = " ".join(map(str, meters.rates))
        rates = " ".join(map(format_rate, meters.rates.values()))
        rows.append((name, meters.switch, ids, rates, f"{meters.passed_bytes:,}", f"{meters.dropped_bytes:,}"))
    if not rows:
        _print("no flow has a meter")
        return
    headings = "flow", "switch", "meter", "Mbit/s", "bytes passed", "bytes dropped"
    _print_table(headings, rows, right_aligned=headings[2:])


def _measure(enforcer: Enforcer, line: str) -> None:
    """Send traffic through every flow, and show what each gets, as `fairmeter run` does.

    measure [SECONDS] [out=DIR]    for 10 s unless told; out=DIR writes DIR/result.json
    """
    words, named = split_words(line, ["out"])
    if len(words) > 1:
        raise _usage_error("measure")
    _measure_and_print(enforcer, words[0] if words else None, named.get("out"))


def _refresh(enforcer: Enforcer, line: str) -> None:
    """Read the network again and shape every link anew, whether or not anything has changed."""
    if line.strip():
        raise _usage_error("refresh")
    enforcer.refresh()
    for text in enforcer.scenario.warnings:
        warn(text)
    _print_allocation(enforcer)


def _as_command(action: Action) -> Callable[[FairmeterCLI, str], None]:
    """Make a `do_` method of an action."""

    def command(cli: FairmeterCLI, line: str) -> None:
        try:
            action(enforcer_of(cli.mn), line)
        except FairmeterError as error:
            click.echo(f"error: {error}", err=True)

    command.__doc__ = inspect.getdoc(action)
    return command


def _after_link_change(enforcer: Enforcer, _line: str) -> None:
    if enforcer.scenario.flows:
        _print_allocation(enforcer)


class FairmeterCLI(CLI):  # type: ignore[misc]
    """Mininet's prompt with fairmeter's commands. It follows whatever any other command changes in the network."""

    do_flow = _as_command(_flow)
    do_group = _as_command(_group)
    do_policy = _as_command(_policy)
    do_allocation = _as_command(_allocation)
    do_meters = _as_command(_meters)
    do_measure = _as_command(_measure)
    do_refresh = _as_command(_refresh)
    _FAIRMETER_COMMANDS = ("flow", "group", "policy", "allocation", "meters", "measure", "refresh")

    def __init__(self, mininet: Any, *args: Any, **kwargs: Any) -> None:
        session.forbid_restart("opened the prompt")
        managed(mininet).sync()
        super().__init__(mininet, *args, **kwargs)

    def onecmd(self, line: str) -> Any:
        """Run a command, typed or from a file, and follow its changes. fairmeter's own commands do that first."""
        exits = super().onecmd(line)
        command, _, _ = self.parseline(line)
        if command and command not in self._FAIRMETER_COMMANDS and not exits:
            managed(self.mn).sync()
        return exits

    def do_link(self, line: str) -> None:
        """Bring the links between two nodes up or down, and show the new allocation.
        Usage: link node1 node2 [up/down]"""
        super().do_link(line)
        if attached(self.mn) and line.split()[2:] in (["up"], ["down"]):
            _as_command(_after_link_change)(self, line)

    def do_wait(self, _line: str) -> None:  # PyPI's Mininet lacks it
        """Wait until all switches have connected to a controller."""
        self.mn.waitConnected()

    def _complete(self, text: str, line: str, _start: int, end: int) -> list[str]:
        enforcer = attached(self.mn)
        if enforcer is None:
            return []
        *previous, partial = line[:end].split(" ")
        try:
            candidates = _completions(enforcer.scenario, [word for word in previous if word])
        except FairmeterError:
            return []
        # Readline also breaks words at - and =, and replaces only the `text` after the break.
        kept = len(partial) - len(text)
        return [candidate[kept:] for candidate in candidates if candidate.startswith(partial)]

    complete_flow = complete_group = complete_policy = complete_allocation = _complete
    complete_meters = complete_measure = complete_refresh = _complete

    @classmethod
    def initReadline(cls) -> None:
        """Load the history, and save it at exit if that is possible. In a guest the home folder is read-only."""
        if CLI.readlineInited:
            return
        CLI.readlineInited = True
        try:
            import readline
        except ImportError:  # Python may be built without it
            return
        path = os.path.expanduser("~/.mininet_history")
        with suppress(OSError):
            readline.read_history_file(path)
        readline.set_history_length(_HISTORY_LINES)

        @atexit.register
        def save_history() -> None:
            with suppress(OSError):
                readline.write_history_file(path)


def _completions(scenario: Scenario, words: list[str]) -> list[str]:
    """Return what may follow the first words of a command."""
    match words:
        case ["flow"]:
            return ["add", "remove", "clear", "load", "list"]
        case ["flow", "add"] | ["flow", "add", _]:
            return [host.name for host in scenario.network.hosts if host.name not in words[2:]]
        case ["flow", "add", *_]:
            keys = [f"{key}=" for key in FLOW_KEYS if key != "protocol"]
            return [*keys, "protocol=tcp", "protocol=udp", "protocol=icmp"]
        case ["flow", "remove", *_] | ["allocation", *_]:
            return [flow.name for flow in scenario.flows]
        case ["flow", "load"]:
            return ["all-pairs", "gravity"]
        case ["group"]:
            return [*_all_groups(scenario), "remove"]
        case ["group", "remove"]:
            return list(_all_groups(scenario))
        case ["group", *_]:
            return [f"{key}=" for key in GROUP_KEYS]
        case ["policy"]:
            return policies()
        case ["policy", name, *_] if name in policies():
            return [f"{key}=" for key in allocator_class(name).model_fields]
        case ["measure", *_]:
            return ["out="]
    return []


def _usage_error(command: str) -> InputError:
    return InputError(f"that is not how {command} is used; see `help {command}`")


def _all_groups(scenario: Scenario) -> dict[str, Group]:
    """Return the groups that are listed, and those that only flows name."""
    return {**scenario.groups, **scenario.problem().used_groups}


def _print(text: object) -> None:
    stdout().print(text, soft_wrap=True)


def _print_table(headings: Iterable[str], rows: Iterable[Iterable[str]], right_aligned: tuple[str, ...] = ()) -> None:
    columns = zip(*rows, strict=True)
    _print(aligned(dict(zip(headings, columns, strict=True)), right_aligned))


def _print_groups(scenario: Scenario) -> None:
    sizes = Counter(flow.group for flow in scenario.flows)
    rows = []
    for name, group in _all_groups(scenario).items():
        limit = "-" if group.limit is None else format_rate(group.limit)
        rows.append((name, f"{group.weight:g}", limit, str(sizes[name])))
    if not rows:
        _print("no groups; see `help group`")
        return
    headings = "group", "weight", "limit", "flows"
    _print_table(headings, rows, right_aligned=headings[1:])


def _print_allocation(enforcer: Enforcer, *, in_full: bool = False) -> None:
    allocation = enforcer.allocation()
    for text in allocation.warnings:
        warn(text)
    if not allocation.flows:
        _print(f"{allocation.policy}: no flows, so all traffic is best effort; see `help flow`")
        return
    table = Text.from_ansi("\n".join(table_lines(allocation, bold=True)))
    if in_full or len(allocation.flows) <= _MAX_LISTED_FLOWS:
        _print(table)
    else:
        _print(table.split()[-1])  # the summary line
    if any(len(share.paths) > 1 for share in allocation.flows):
        _print("One connection takes one path, chosen by its source port, and gets at most that path's rate.")


def _measure_and_print(
    enforcer: Enforcer, duration: object, out: object, flows: Sequence[Flow] | None = None
) -> Result:
    """Measure, print the table that `run` prints, and save the result in the folder `out`, if there is one."""
    seconds = None if duration is None else parse_time(duration)
    scenario = enforcer.scenario
    count = len(flows or scenario.flows)
    if not count:
        raise InputError("there are no flows to measure; see `help flow`")
    folder = None if out is None else Path(str(out)).expanduser()
    if folder:
        if (folder / RESULT_FILE).exists():
            raise InputError(f"{folder / RESULT_FILE} already exists; choose another folder")
        check_writable(folder / RESULT_FILE, overwrite=False)

    stderr().print(f"{scenario.policy}: measuring {count_flows(count)}")
    result = enforcer.measure(seconds, flows=flows)
    for text in result.notes:
        if text not in scenario.warnings:
            warn(text)
    _print(result_table(result))
    suggests_option = any(" --" in text for text in (*result.notes, *result.problems))
    if suggests_option and not session.private:
        stderr().print("Plain mn takes such an option as a key, as in --controller fairmeter,scale=0.5")
    if folder:
        stderr().print(f"wrote {result.save(folder)}", soft_wrap=True)
    return result


def check_enforcement(net: Any, *positional: object, **named: object) -> None:
    """Run `--test fairmeter`: measure the flows, or else test flows, and exit with 1 unless each got its allocation."""
    with exit_on_error(net):
        if len(positional) > 1 or named.keys() - {"duration", "tolerance", "out"}:
            raise InputError("--test fairmeter: it takes duration=SECONDS, tolerance=SHARE and out=DIR")
        duration = named.get("duration", positional[0] if positional else None)
        tolerance = parse_number(named["tolerance"]) if "tolerance" in named else None
        enforcer = enforcer_of(net)
        flows = None if enforcer.scenario.flows else _test_flows(enforcer)
        result = _measure_and_print(enforcer, duration, named.get("out"), flows)
        if failure := enforcement_failure(result, tolerance):
            raise RunError(f"the enforcement check failed: {failure}")
        stdout().print("The enforcement check passed.", style="green")


def _test_flows(enforcer: Enforcer) -> list[Flow]:
    """Return flows between all pairs of a few hosts, or from each of many to the one half-way round the list.

    Pairs that no capacity limits are left out.
    """
    hosts = enforcer.scenario.network.hosts
    if len(hosts) <= _MAX_ALL_PAIRS_HOSTS:
        pairs = list(permutations(hosts, 2))
    else:
        half = len(hosts) // 2
        pairs = list(zip(hosts, hosts[half:] + hosts[:half], strict=True))
    flows = []
    for src, dst in pairs:
        is_limited = src.switch != dst.switch or src.capacity or dst.capacity
        if is_limited and enforcer.can_join(src.name, dst.name):
            flows.append(Flow(f"{src.name}→{dst.name}", src.name, dst.name))
    if not flows:
        raise InputError("--test fairmeter: no two hosts have a link with a capacity between them")
    return flows


def enforcement_failure(result: Result, tolerance: float | None) -> str | None:
    """Return why a result does not show enforcement, or None. `tolerance` is a share of each flow's allocation."""
    if not result.valid:
        return "the measurement is not valid"
    if not any(flow.allocated_mbps for flow in result.flows):
        return f"under {result.policy} no flow has a meter"
    missed = [flow.name for flow in result.flows if _misses_allocation(flow, tolerance)]
    if missed:
        return f"{name_some(missed)} got more or less than the allocation, beyond the tolerance"
    return None


def _misses_allocation(flow: FlowResult, tolerance: float | None) -> bool:
    if flow.error is None:
        return flow.measured_mbps != 0
    if tolerance is None:
        tolerance = _TOLERANCES[flow.protocol] + _window_error(flow)
    return abs(flow.error) > tolerance


def _window_error(flow: FlowResult) -> float:
    """Return the share of a flow's rate that its window cannot resolve: at each end, a frame and the clock's error."""
    if not (flow.window and flow.allocated_mbps):
        return 0.0
    start, end = flow.window
    frame_seconds = (flow.frame_bytes or 0) / (flow.allocated_mbps * BYTES_PER_MBIT)
    return min(2 * (frame_seconds + _CLOCK_ERROR) / (end - start), _MAX_WINDOW_ERROR)
