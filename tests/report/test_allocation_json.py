"""The JSON that is written piece by piece is that of `to_dict()`, to the byte."""

import json

import pytest
from fields_oracle import with_fields

from fairmeter import Flow, Link, Network, allocate
from fairmeter._conformance import cases
from fairmeter.report._allocation import json_pieces

ODD = Network([Link('a"\\', "ü%s", 1e-7), Link("ü%s", "😀", 3)])
MANY = [Flow(f'\n  "flows": []{n}', *ODD.switches[n % 2 :][:2]) for n in range(4500)]


def matches_to_dict(allocation):
    document = allocation.to_dict()
    paths = [[(tuple(path["nodes"])) for path in flow["paths"]] for flow in document["flows"]]
    assert paths == [[path.nodes for path in share.paths] for share in allocation.flows]
    return "".join(json_pieces(allocation)) == json.dumps(document, indent=2)


@pytest.mark.parametrize("policy", ["maxmin", "maxmin-multipath", "none"])
def test_every_kind_of_problem(policy):
    for problems in cases().values():
        for problem in problems:
            assert matches_to_dict(allocate(problem.network, problem.flows, policy))


def test_fields_odd_names_and_many_pieces():
    problem = with_fields(1)
    assert matches_to_dict(allocate(problem.network, problem.flows, groups=problem.groups))
    assert matches_to_dict(allocate(ODD, MANY))
