"""A state that is derived from the one before is the same as one worked out from nothing."""

import pickle
import random
from contextlib import closing

import pytest
from table_model import Switches

from fairmeter import InputError
from fairmeter.controller._delta import delta, patched
from fairmeter.controller._rules import Compiled, Tables, compile_tables, diff, recompile
from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._desired import desire
from fairmeter.controller.service._entries import FlowSpec, GroupSpec, PolicySpec
from fairmeter.controller.service._service import with_summary
from fairmeter.controller.service._store import Store, Stored, read_state

CONFIG = """
switches: [{name: s1, dpid: 1}, {name: s2, dpid: 2}, {name: s3, dpid: 3}]
links:
  - {from: s1, from_port: 10, to: s2, to_port: 10, capacity: 10}
  - {from: s2, from_port: 11, to: s3, to_port: 11, capacity: 5}
  - {from: s3, from_port: 12, to: s1, to_port: 12, capacity: 5}
hosts:
  - {name: a, switch: s1, port: 1, addresses: [10.0.0.1, 10.1.0.0/16]}
  - {name: b, switch: s1, port: 2, addresses: 10.0.0.2, capacity: 8}
  - {name: c, switch: s2, port: 1, addresses: 10.0.0.3}
  - {name: d, switch: s3, port: 1, addresses: 10.0.0.4}
flows: [{name: fixed, src: a, dst: c}]
"""


def some_write(dice, stored):
    if dice.random() < 0.08:
        return {"policy": PolicySpec(name=dice.choice(["maxmin", "maxmin-multipath", "none"]))}
    if dice.random() < 0.08:
        return {"groups": dice.choice([{}, {"red": GroupSpec(limit=dice.choice([0.5, 2]))}])}
    flows = {flow.name: flow for flow in stored.flows}
    for name in (f"f{dice.randrange(40)}" for _ in range(dice.choice([1, 1, 4]))):
        src, dst = dice.sample("abcd", 2)
        match = {"protocol": "udp", "dst_port": dice.choice([None, "8-15", *range(1, 30)])}
        demand = dice.choice([None, 0, 0.0004, 0.1, 0.2, 0.3, 1])
        more = dice.choice([{}, {}, {"burst": 2}, {"group": "red"}])
        flows[name] = FlowSpec(name=name, src=src, dst=dst, demand=demand, match=match, **more)
        if dice.random() < 0.2:
            del flows[name]
    return {"flows": list(flows.values())}


def attempt(config, stored, before=None):
    try:
        return with_summary(desire(config, stored, before), before)
    except InputError:
        return None


@pytest.mark.parametrize("seed", range(2))
def test_after_any_writes(tmp_path, seed):
    (tmp_path / "net.yaml").write_text(CONFIG)
    config, dice = load_config(tmp_path / "net.yaml"), random.Random(seed)
    fabric, limits = config.fabric, config.fabric.limits(config.network)
    state, switches, compiled, sent, received, patches = (
        attempt(config, Stored()),
        Switches(fabric),
        None,
        None,
        None,
        0,
    )
    with closing(Store(config.state)) as store:
        for _ in range(60):
            stored = state.stored.model_copy(update=some_write(dice, state.stored))
            derived, whole = attempt(config, stored, state), attempt(config, stored)
            assert (derived is None) == (whole is None)
            if derived is None:
                continue
            state = derived
            assert (state.stored, state.intent, state.yields_to) == (whole.stored, whole.intent, whole.yields_to)
            store.save(state.stored)
            assert read_state(config.state).model_dump() == whole.stored.model_dump()
            sent, received = state.intent, patched(received, pickle.loads(pickle.dumps(delta(sent, state.intent))))
            assert received == sent

            # The switches get the very changes, in the very stages, that compiling everything would give.
            installed, selectors = switches.tables, received.selectors
            wanted, subflows = compile_tables(state.allocation, fabric, selectors, installed)
            update = diff(installed, wanted, limits)
            if compiled and compiled.is_like(state.allocation, fabric):
                assert compiled.stands_in(installed) and not compiled.stands_in(Tables(installed.rules, {(1, 1): 0}))
                patch = recompile(Compiled(**vars(compiled) | {"tables": installed}), state.allocation, selectors)
                own = diff(patch.old, patch.new, patch.room(installed, limits) if patch.moves_traffic else {})
                assert list(map(set, (*own.stages, own.garbage))) == list(map(set, (*update.stages, update.garbage)))
                assert patch.applied_to(installed) == wanted and patch.subflows.keys() == subflows.keys()
                patches += len(patch.changed) < len(subflows) / 2
            for change in (change for stage in update.stages for change in stage):
                switches.apply(change)
            compiled = Compiled(state.allocation, fabric, selectors, switches.tables, subflows)
            for change in update.garbage:
                switches.apply(change)
    assert patches > 5 and len(state.flows) > 16


def test_a_write_travels_without_the_other_flows(tmp_path):
    (tmp_path / "net.yaml").write_text(CONFIG)
    config = load_config(tmp_path / "net.yaml")
    flows = [FlowSpec(name=f"f{n}", src="a", dst="d", match={"protocol": "udp", "dst_port": n}) for n in range(500)]
    before = desire(config, Stored(flows=flows[1:]))
    after = desire(config, before.stored.model_copy(update={"flows": flows[:200] + flows[201:]}), before)
    assert len(pickle.dumps(delta(before.intent, after.intent))) < len(pickle.dumps(after.intent)) / 10
