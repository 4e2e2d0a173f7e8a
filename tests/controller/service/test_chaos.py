"""A minute of kills, stops, restarts, drift, wedged parts, a lost store and writes, in an order drawn from a seed."""

import os
import random
import re
import shutil
import signal
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from deployment import CONFIG, Deployment
from support import wait_for

from fairmeter import RunError

pytestmark = pytest.mark.lab
SEED = int(os.environ.get("FAIRMETER_SEED", "0"))
SECONDS = 60
PORTS = range(1000, 1030)
DRIFTS = (
    "del-flows s1",
    "del-flows s2",
    "del-meters s1",
    "del-flows s1 udp",
    "mod-flows s1 udp,actions=drop",
    "mod-meter s1 meter=32768,kbps,band=type=drop,rate=1",
    "add-meter s2 meter=40000,kbps,band=type=drop,rate=1",
    "add-flow s1 cookie=0xfa1e800000000100,priority=1100,udp,tp_dst=9,actions=output:10",
)
LOOPING = """
from fairmeter.plugins.maxmin import MaxMin

class Looping(MaxMin):
    def allocate(self, problem):
        if "loops" in problem.index:
            10**10**9  # which holds the GIL
        return super().allocate(problem)
"""
POLICY = "policy: looping.py\npolicy_timeout: 5"  # longer than any pause


def flow(port, kbps):
    match = {"protocol": "udp", "dst_port": port}
    return {"name": f"f{port}", "src": "h2", "dst": "h3", "demand": kbps / 1000, "match": match}


class Writer:
    """Writes at random, and tracks the states that the API's flows may be in.

    There is only one, unless a write got no reply.
    A state is each flow's demand in kbit/s, by its port. The demands are small enough to be the rates.
    """

    def __init__(self, net):
        self.possible = [{}]
        self.statuses = Counter()
        self._net = net
        self._rng = random.Random(SEED)

    def write(self):
        ports = self._rng.sample(PORTS, self._rng.choice([1, 1, 1, 8]))
        change = {port: self._rng.choice([None, *[self._rng.randrange(50, 300)] * 2]) for port in ports}
        (port, kbps), *more = change.items()
        if more:
            flows = [flow(port, kbps) for port, kbps in change.items() if kbps]
            request = "PATCH", "/flows", {"flows": flows, "remove": [f"f{port}" for port in ports if not change[port]]}
        else:
            request = ("PUT", f"/flows/f{port}", flow(port, kbps)) if kbps else ("DELETE", f"/flows/f{port}")
        status, _ = self._net.ask(*request)
        self.statuses[status] += 1
        changed = [{port: kbps for port, kbps in (state | change).items() if kbps} for state in self.possible]
        if status in (200, 201, 202):
            self.possible = changed
        elif not status:
            self.possible += changed
        if len(self.possible) > 1:
            self.check()

    def check(self):
        listed = wait_for(lambda: self._net.ask("GET", "/flows")[1], 60)["flows"]
        state = {f["match"]["dst_port"]: round(1000 * f["demand"]) for f in listed if f["origin"] == "api"}
        assert state in self.possible
        self.possible = [state]
        return state


def shuffled_forever(items, rng):
    while True:
        yield from rng.sample(items, len(items))


def on_switches(net):
    """Return all rules, and the number of meters that no rule applies.

    Meter ids and labels depend on history. So a meter's rate stands for its id, and a label's range for the label.
    """
    tables = net.tables()
    meters = re.findall(r"^meter=(\d+) .*rate=(\d+)", "\n".join(tables), re.MULTILINE)
    rates = defaultdict(lambda: "missing", meters)
    rules = [re.sub(r"meter:(\d+)", lambda m: f"rate:{rates[m[1]]}", line) for line in tables if "actions" in line]
    rules = {re.sub(r"(fa:1e:..:..):..:..", r"\1", rule) for rule in rules}
    return sorted(rules), len(meters) - len(set(re.findall(r"meter:(\d+)", " ".join(tables))))


def test_every_acknowledged_write_is_on_the_switches_and_nothing_else_is(tmp_path):
    def drift():
        for line in rng.sample(DRIFTS, 3):
            with suppress(RunError):  # the meter is not there, or already is
                net.run(f"ovs-ofctl -O OpenFlow13 {line}")

    def pause(send):
        send(signal.SIGSTOP)
        time.sleep(rng.uniform(0.5, 4))
        send(signal.SIGCONT)

    def hang():
        net.kill_child(signal.SIGSTOP)
        time.sleep(6)

    def restart(number):
        assert "Traceback" not in net.log()
        net.stop(number)
        net.start(config)

    def loop_the_policy():
        status, reply = net.ask("POST", "/flows", {**flow(9, 100), "name": "loops"})
        assert status == 422 and "did not finish" in reply["error"]

    def lose_the_store():
        store = config.with_suffix(".state")
        store.rename(tmp_path / f"lost-{time.monotonic()}")
        wait_for(lambda: {path.name for path in store.glob("*")} >= {"state.json", "token", "lock"})

    def rename_the_configuration():
        renamed = config.rename(config.with_name("renamed.yaml"))
        status, output = net.command("controller", renamed)
        renamed.rename(config)
        assert status == 2 and "net.state holds what the API set" in output

    def block_a_port():
        net.run("ovs-ofctl -O OpenFlow13 mod-port s1 10 no-forward")
        wait_for(lambda: "port 10 of s1 does not forward" in str(net.ask("GET", "/health")[1]["errors"]), 40)
        net.run("ovs-ofctl -O OpenFlow13 mod-port s1 10 forward")

    def keep_writing():
        while not finished:
            writer.write()
            time.sleep(0.05)

    config = tmp_path / "net.yaml"
    rng = random.Random(SEED)
    finished = False
    config.write_text(CONFIG.replace("{name: backup,", "{name: backup, demand: 0.5,").replace("policy: maxmin", POLICY))
    config.with_name("looping.py").write_text(LOOPING)
    with closing(Deployment()) as net, ThreadPoolExecutor() as pool:
        faults = [
            net.kill_child,
            hang,
            lambda: pause(net.kill_child),
            lambda: pause(net.send_signal),
            lambda: restart(signal.SIGKILL),
            lambda: restart(signal.SIGTERM),
            lambda: net.point("s1 s2", "tcp:127.0.0.1:6653"),
            lambda: net.signal_tc(signal.SIGSTOP),
            lambda: net.hold_connections(8080, 1100),
            loop_the_policy,
            net.kill_policy,
            lose_the_store,
            rename_the_configuration,
            block_a_port,
            *[drift] * 3,
        ]
        net.start(config)
        writer = Writer(net)
        end = time.monotonic() + SECONDS
        writing = pool.submit(keep_writing)
        try:
            wait_for(lambda: any(writer.possible))
            for number, fault in enumerate(shuffled_forever(faults, rng)):
                if number >= len(faults) and time.monotonic() > end:  # so each happens at least once
                    break
                time.sleep(rng.uniform(0.3, 1.7))
                fault()
        finally:
            finished = True
        writing.result()
        wait_for(lambda: net.ask("GET", "/health")[0] == 200, 40)
        drift()  # which no restart will repair
        state = writer.check()
        assert state and writer.statuses[200] > 20 and writer.statuses.keys() <= {0, 200, 201, 202, 404, 502, 503, 507}

        def holds_the_writes():
            rules, unused_meters = on_switches(net)
            found = re.findall(r"tp_dst=([1-9]\d*) actions=(?:rate:(\d+))?", "\n".join(rules))
            return not unused_meters and sorted(found) == sorted((str(port), str(kbps)) for port, kbps in state.items())

        wait_for(holds_the_writes)
        labels = dict(re.findall(r"cookie=(\w+).*set_field:(\S+)->eth_src", "\n".join(net.tables())))
        assert len(set(labels.values())) == len(labels) == len(state) + 1

        # All else on the switches is what a controller with no history puts on empty ones.
        with closing(Deployment()) as fresh:
            fresh.start(shutil.copy(config, tmp_path / "fresh.yaml"))
            fresh.ask("PUT", "/flows", {"flows": [flow(port, kbps) for port, kbps in state.items()]})
            wait_for(lambda: fresh.ask("GET", "/health")[0] == 200)
            wait_for(lambda: on_switches(net) == on_switches(fresh))
        assert "Traceback" not in net.log()
