"""Spoils right answers at random. A policy's checker must find each one.

    for how, wrong in spoiled(allocation, seed):
        assert wrong.evidence.check(wrong), how

or `assert not unnoticed(spoiled(allocation, seed))`.
"""

import random
from dataclasses import replace

import numpy as np

from fairmeter import Group, InputError, allocate

VISIBLE = 1e-3  # of the largest rate; a smaller change may be within a policy's tolerance


def spoiled(right, seed, count=20, differs=None):
    """The right evidence with wrong rates: one lowered, one raised, all scaled, two swapped, or some moved.

    Where several answers are right, `differs(right, wrong)` says whether one is truly wrong.
    """
    chance, paths = random.Random(seed), range(len(right.path_rates))
    for _ in range(count if right.path_rates.any() else 0):
        rates = right.path_rates.copy()
        one, other, part = chance.choice(np.flatnonzero(rates)), chance.choice(paths), 10 ** chance.uniform(-2, 0)
        how = chance.choice(["lowered", "raised", "scaled", "swapped", "moved", "moved"])
        if how == "lowered":
            rates[one] *= 1 - part
        elif how == "raised":
            rates[other] += part * rates[one]
        elif how == "scaled":
            rates *= 1 + chance.choice([-part, part])
        elif how == "swapped":
            rates[[one, other]] = rates[[other, one]]
        else:  # to a path that shares a link with it, so that the link stays full
            incidence = right.routing.incidence
            other = chance.choice([*np.flatnonzero((incidence @ incidence[[one]].T).toarray()), one])
            amount = part * rates[one]
            rates[one] -= amount
            rates[other] += amount
        wrong = replace(right, path_rates=rates)
        if (differs or other_rates)(right, wrong):
            yield f"paths {one} and {other}: {how} by {part:.3g}", wrong


def misplaced(right, seed, count=10, differs=None, **options):
    """The answers to other problems, each with its own consistent evidence, offered for the right problem."""
    chance, problem = random.Random(seed), right.problem
    for _ in range(count):
        how, other = _altered(problem, chance)
        try:
            stated = {"groups": other.groups, "routing": "ecmp" if other.ecmp else "shortest"}
            answer = allocate(other.network, other.flows, right.policy, **stated, **options)
        except InputError:
            continue
        wrong = replace(answer, routing=replace(answer.routing, problem=problem))
        if (differs or other_rates)(right, wrong):
            yield how, wrong


def unnoticed(wrongs):
    """How those were spoiled in which the checker finds no fault."""
    return [how for how, wrong in wrongs if not wrong.evidence.check(wrong)]


def other_rates(right, wrong):
    return np.abs(right.rates - wrong.rates).max() > VISIBLE * right.rates.max()


def _altered(problem, chance):
    factor = chance.choice([0.1, 0.5, 0.9, 1.2, 3])
    field = chance.choice(["capacities", "weight", "demand", *sorted(problem.uses)])
    if field == "capacities":
        return f"capacities times {factor}", replace(problem, network=problem.network.scaled(factor))
    if field == "group" and chance.random() < 0.5:
        name = chance.choice(list(problem.used_groups))
        group = Group(factor, chance.choice([None, 5 * factor]))
        return f"group {name} as {group}", replace(problem, groups={**problem.groups, name: group})
    flows = list(problem.flows)
    number = chance.randrange(len(flows))
    flow = flows[number]
    value = {
        "weight": flow.weight * factor,
        "demand": (flow.demand or 1) * factor,
        "minimum": None if flow.minimum else factor,
        "priority": flow.priority + chance.choice([-1, 1]),
        "group": chance.choice([None, *problem.used_groups]),
    }[field]
    flows[number] = replace(flow, **{field: value})
    return f"{flow.name} with {field} {value}", replace(problem, flows=flows)
