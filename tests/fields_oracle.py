"""Minimums, priorities and groups as linear programs, written from their definitions, and random problems."""

import random
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from fairmeter import Group, InputError, Problem, allocate
from fairmeter._conformance import random_problem

EPSILON = 1e-7
FIELDS = ("minimum", "priority", "group")


def with_fields(seed, fields=FIELDS):
    """Draw a small problem with these fields, and minimums that fit. Odd seeds have whole numbers, for ties."""
    rng = random.Random(seed)
    problem = random_problem(seed)
    network = problem.network

    def number(low, high):
        return rng.randint(low, high) if seed % 2 else rng.uniform(low, high)

    if seed % 2:
        network = replace(network, links=[replace(link, capacity=6 * number(1, 3)) for link in network.links])
    flows = []
    for copy, flow in enumerate([*problem.flows, *rng.choices(problem.flows, k=4)]):
        stated = {
            "minimum": rng.choice([None, number(1, 4)]),
            "priority": rng.choice([0, 0, 0, 1, -2]),
            "group": rng.choice([None, "red", "red", "blue", "unlisted"]),
        }
        demand = rng.choice([None, None, number(1, 8)])
        weight = rng.choice([1, number(1, 4)])
        flows.append(replace(flow, name=f"f{copy}", demand=demand, weight=weight, **{f: stated[f] for f in fields}))
    groups = {"red": Group(number(1, 3), rng.choice([None, number(4, 20)])), "blue": Group(limit=number(2, 30))}
    while True:
        try:
            allocate(network, flows, groups=groups)
            return Problem(network, flows, groups)
        except InputError:
            dropped = rng.choice([index for index, flow in enumerate(flows) if flow.minimum])
            flows[dropped] = replace(flows[dropped], minimum=None)


def default_paths(problem):
    """List the arcs of each flow's fixed paths."""
    routing = problem.routing
    return [[routing.arcs_of(path) for path in routing.paths_of(flow)] for flow in range(len(problem.flows))]


def minimums_of(problem):
    """Return each flow's minimum, or its demand if that is less."""
    minimums = [0.0 if flow.minimum is None else flow.minimum for flow in problem.flows]
    demands = [np.inf if flow.demand is None else flow.demand for flow in problem.flows]
    return np.minimum(minimums, demands)


class Region:
    """The rates that fit every capacity, demand and limit, where `paths` lists each flow's paths as their arcs."""

    def __init__(self, problem, paths):
        subflows = [(flow, path) for flow, flow_paths in enumerate(paths) for path in flow_paths]
        self.totals = np.zeros((len(paths), len(subflows)))
        crossing = np.zeros((len(problem.network.capacities), len(subflows)))
        for column, (flow, path) in enumerate(subflows):
            self.totals[flow, column] = 1
            crossing[[*path, *(arc for arc in problem.access_arcs[:, flow] if arc >= 0)], column] = 1
        bounds = [*zip(crossing, problem.network.capacities, strict=True)]
        bounds += [(row, flow.demand) for row, flow in zip(self.totals, problem.flows, strict=True)]
        for name, group in problem.groups.items():
            bounds.append((self.totals[[flow.group == name for flow in problem.flows]].sum(axis=0), group.limit))
        bounds = [(row, limit) for row, limit in bounds if limit is not None and limit < np.inf]
        self.rows = np.array([row for row, _ in bounds])
        self.limits = np.array([limit for _, limit in bounds])

    def furthest(self, rates, direction, max_step=None):
        """Return how far the rates can move in a direction and still fit."""
        rows = np.block([[self.rows, np.zeros((len(self.rows), 1))], [-self.totals, direction[:, None]]])
        costs = np.append(np.zeros(self.totals.shape[1]), -1)
        bounds = [(0, None)] * self.totals.shape[1] + [(0, max_step)]
        found = linprog(costs, rows, np.append(self.limits + 1e-10, -rates), bounds=bounds)
        assert found.success, found.message
        return found.x[-1]


def fair_rates(problem, paths=None):
    """Fill progressively, one linear piece at a time. Programs say how long it is, and which flows can still rise."""
    flows = problem.flows
    region = Region(problem, paths or default_paths(problem))
    rates = minimums_of(problem)
    weights = np.array([flow.weight for flow in flows], float)
    for priority in sorted({flow.priority for flow in flows}, reverse=True):
        rising = [index for index, flow in enumerate(flows) if flow.priority == priority]
        groups = {}
        for index in rising:
            name = flows[index].group
            weight = flows[index].weight if name is None else problem.groups.get(name, Group()).weight
            groups.setdefault(index if name is None else name, (weight, []))[1].append(index)
        now = 0.0
        while True:
            rising = [index for index in rising if region.furthest(rates, np.eye(len(flows))[index], 1) > EPSILON]
            if not rising:
                break
            direction = np.zeros(len(flows))
            breakpoints = []
            for weight, members in groups.values():
                active = [index for index in members if index in rising]
                if not active:
                    continue
                wait = rates[members].sum() / weight - now
                if wait > EPSILON:
                    breakpoints.append(wait)  # its minimums are still more than its share
                else:
                    level = min(rates[active] / weights[active])
                    lowest = [index for index in active if rates[index] / weights[index] < level + EPSILON]
                    speed = weight / weights[lowest].sum()
                    direction[lowest] = speed * weights[lowest]
                    breakpoints += [
                        (rates[index] / weights[index] - level) / speed for index in active if index not in lowest
                    ]
            step = region.furthest(rates, direction, min(breakpoints, default=None))
            rates = rates + (step - 1e-10) * direction
            now += step
    return rates


def cut_minimums(problem, paths=None):
    """Return what is left of each minimum: by priority, and then max-min fair in proportion to their size."""
    flows = [
        replace(flow, demand=minimum, weight=minimum if minimum else 1, minimum=None, group=None)
        for flow, minimum in zip(problem.flows, minimums_of(problem), strict=True)
    ]
    return fair_rates(Problem(problem.network, flows), paths)
