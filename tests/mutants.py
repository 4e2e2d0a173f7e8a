"""Mutation testing for the policies' checkers: makes wrong allocations from a right one, at random.

A checker must find a fault in each:

    assert not undetected(wrong_rates(allocation, seed))

Where several allocations are right, pass `differs(right, wrong)` to say whether a mutant is truly wrong.
"""

import random
from dataclasses import replace

import numpy as np

from fairmeter import Group, InputError, allocate

VISIBLE = 1e-3  # of the largest rate; a smaller change may be within a policy's tolerance


def other_rates(right, wrong):
    """Tell whether two allocations give some flow visibly different rates."""
    return np.abs(right.rates - wrong.rates).max() > VISIBLE * right.rates.max()


def wrong_rates(right, seed, count=20, differs=None):
    """Yield up to `count` allocations with the right evidence and wrong rates, each after a description."""
    if not right.path_rates.any():
        return
    rng = random.Random(seed)
    differs = differs or other_rates
    for _ in range(count):
        description, rates = _mutate_rates(right, rng)
        wrong = replace(right, path_rates=rates)
        if differs(right, wrong):
            yield description, wrong


def wrong_problems(right, seed, count=10, differs=None, **options):
    """Yield up to `count` solutions of other problems, each after a description, as if they solved the right one.

    Each has evidence that is consistent in itself. `options` are the policy's.
    """
    rng = random.Random(seed)
    differs = differs or other_rates
    for _ in range(count):
        description, other = _mutate_problem(right.problem, rng)
        routing = "ecmp" if other.ecmp else "shortest"
        try:
            answer = allocate(other.network, other.flows, right.policy, groups=other.groups, routing=routing, **options)
        except InputError:
            continue
        wrong = replace(answer, routing=replace(answer.routing, problem=right.problem))
        if differs(right, wrong):
            yield description, wrong


def undetected(mutants):
    """Return the descriptions of the mutants in which the checker finds no fault."""
    return [description for description, wrong in mutants if not wrong.evidence.check(wrong)]


def _mutate_rates(allocation, rng):
    """Lower or raise one path's rate, scale all, swap two, or move some from one to another."""
    rates = allocation.path_rates.copy()
    one = rng.choice(np.flatnonzero(rates))
    other = rng.choice(range(len(rates)))
    share = 10 ** rng.uniform(-2, 0)
    mutation = rng.choice(["lowered", "raised", "scaled", "swapped", "moved", "moved"])
    if mutation == "lowered":
        rates[one] *= 1 - share
    elif mutation == "raised":
        rates[other] += share * rates[one]
    elif mutation == "scaled":
        rates *= 1 + rng.choice([-share, share])
    elif mutation == "swapped":
        rates[[one, other]] = rates[[other, one]]
    else:  # to a path that shares a link with it, so that the link stays full
        incidence = allocation.routing.incidence
        neighbours = np.flatnonzero((incidence @ incidence[[one]].T).toarray())
        other = rng.choice([*neighbours, one])
        amount = share * rates[one]
        rates[one] -= amount
        rates[other] += amount
    return f"paths {one} and {other}: {mutation} by {share:.3g}", rates


def _mutate_problem(problem, rng):
    """Scale the capacities, or change one group or one field of a flow."""
    factor = rng.choice([0.1, 0.5, 0.9, 1.2, 3])
    field = rng.choice(["capacities", "weight", "demand", *sorted(problem.uses)])
    if field == "capacities":
        return f"capacities times {factor}", replace(problem, network=problem.network.scaled(factor))
    if field == "group" and rng.random() < 0.5:
        name = rng.choice(list(problem.used_groups))
        group = Group(factor, rng.choice([None, 5 * factor]))
        return f"group {name} as {group}", replace(problem, groups={**problem.groups, name: group})
    flows = list(problem.flows)
    number = rng.randrange(len(flows))
    flow = flows[number]
    value = {
        "weight": flow.weight * factor,
        "demand": flow.demand * factor if flow.demand else factor,
        "minimum": None if flow.minimum else factor,
        "priority": flow.priority + rng.choice([-1, 1]),
        "group": rng.choice([None, *problem.used_groups]),
    }[field]
    flows[number] = replace(flow, **{field: value})
    return f"{flow.name} with {field} {value}", replace(problem, flows=flows)
