"""Minimums, priorities and groups as linear programs, written from their definitions, and problems to try."""

import random
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from fairmeter import Group, InputError, Problem, allocate
from fairmeter._conformance._cases import random_problem

EPSILON = 1e-7
FIELDS = ("minimum", "priority", "group")


def with_fields(seed, fields=FIELDS):
    """A small random problem with these fields and minimums that fit. Every other one has round numbers, for ties."""
    chance, problem = random.Random(seed), random_problem(seed)
    network = problem.network

    def number(low, high):
        return chance.randint(low, high) if seed % 2 else chance.uniform(low, high)

    if seed % 2:
        network = replace(network, links=[replace(link, capacity=6 * number(1, 3)) for link in network.links])
    flows = []
    for copy, flow in enumerate([*problem.flows, *chance.choices(problem.flows, k=4)]):
        stated = {
            "minimum": chance.choice([None, number(1, 4)]),
            "priority": chance.choice([0, 0, 0, 1, -2]),
            "group": chance.choice([None, "red", "red", "blue", "unlisted"]),
        }
        demand, weight = chance.choice([None, None, number(1, 8)]), chance.choice([1, number(1, 4)])
        flows.append(replace(flow, name=f"f{copy}", demand=demand, weight=weight, **{f: stated[f] for f in fields}))
    groups = {"red": Group(number(1, 3), chance.choice([None, number(4, 20)])), "blue": Group(limit=number(2, 30))}
    while True:
        try:
            allocate(network, flows, groups=groups)
            return Problem(network, flows, groups)
        except InputError:
            unlucky = chance.choice([at for at, flow in enumerate(flows) if flow.minimum])
            flows[unlucky] = replace(flows[unlucky], minimum=None)


def default_paths(problem):
    routing = problem.routing
    return [[routing.arcs_of(path) for path in routing.paths_of(flow)] for flow in range(len(problem.flows))]


def floors_of(problem):
    return np.array([min(f.minimum or 0, np.inf if f.demand is None else f.demand) for f in problem.flows], float)


class Region:
    """The rates that fit every capacity, demand and limit, where `paths` lists each flow's paths as their arcs."""

    def __init__(self, problem, paths):
        owned = [(flow, path) for flow, own in enumerate(paths) for path in own]
        self.totals = np.zeros((len(paths), len(owned)))
        crossing = np.zeros((len(problem.network.capacities), len(owned)))
        for column, (flow, path) in enumerate(owned):
            self.totals[flow, column] = 1
            crossing[[*path, *(arc for arc in problem.access_arcs[:, flow] if arc >= 0)], column] = 1
        bounds = [*zip(crossing, problem.network.capacities, strict=True)]
        bounds += [(row, flow.demand) for row, flow in zip(self.totals, problem.flows, strict=True)]
        for name, group in problem.groups.items():
            bounds.append((self.totals[[flow.group == name for flow in problem.flows]].sum(axis=0), group.limit))
        bounds = [(row, most) for row, most in bounds if most is not None and most < np.inf]
        self.rows, self.most = np.array([row for row, _ in bounds]), np.array([most for _, most in bounds])

    def furthest(self, rates, direction, most=None):
        """How far the rates can move in a direction and still fit."""
        rows = np.block([[self.rows, np.zeros((len(self.rows), 1))], [-self.totals, direction[:, None]]])
        costs = np.append(np.zeros(self.totals.shape[1]), -1)
        bounds = [(0, None)] * self.totals.shape[1] + [(0, most)]
        found = linprog(costs, rows, np.append(self.most + 1e-10, -rates), bounds=bounds)
        assert found.success, found.message
        return found.x[-1]


def fair_rates(problem, paths=None):
    """Progressive filling, one straight stretch at a time. Programs say how long it is, and who can still grow."""
    region, flows = Region(problem, paths or default_paths(problem)), problem.flows
    rates, weights = floors_of(problem), np.array([flow.weight for flow in flows], float)
    for priority in sorted({flow.priority for flow in flows}, reverse=True):
        growing = [at for at, flow in enumerate(flows) if flow.priority == priority]
        tenants = {}
        for at in growing:
            name = flows[at].group
            weight = flows[at].weight if name is None else problem.groups.get(name, Group()).weight
            tenants.setdefault(at if name is None else name, (weight, []))[1].append(at)
        now = 0.0
        while growing := [at for at in growing if region.furthest(rates, np.eye(len(flows))[at], 1) > EPSILON]:
            direction, bends = np.zeros(len(flows)), []
            for weight, members in tenants.values():
                own = [at for at in members if at in growing]
                if own and (wait := rates[members].sum() / weight - now) > EPSILON:
                    bends.append(wait)  # its minimums are still more than its share
                elif own:
                    level = min(rates[own] / weights[own])
                    lowest = [at for at in own if rates[at] / weights[at] < level + EPSILON]
                    speed = weight / weights[lowest].sum()
                    direction[lowest] = speed * weights[lowest]
                    bends += [(rates[at] / weights[at] - level) / speed for at in own if at not in lowest]
            stretch = region.furthest(rates, direction, min(bends, default=None))
            rates, now = rates + (stretch - 1e-10) * direction, now + stretch
    return rates


def cut_minimums(problem, paths=None):
    """What is left of each minimum: by priority, and then max-min fair in proportion to their size."""
    claims = [
        replace(flow, demand=floor, weight=floor or 1, minimum=None, group=None)
        for flow, floor in zip(problem.flows, floors_of(problem), strict=True)
    ]
    return fair_rates(Problem(problem.network, claims), paths)
