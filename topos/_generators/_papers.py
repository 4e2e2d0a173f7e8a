"""The papers' examples, at rates that can be emulated."""

from dataclasses import replace

from fairmeter._model import Flow, Host
from fairmeter.topos._topology import Edge, Generated


def five_to_one() -> Generated:
    """Five sources and one sink (Wu and Chien, Table I)."""
    return Generated(
        (Edge("left", "right", 100.0),),
        hosts=(*(Host(name, "left", 10.0) for name in "abcde"), Host("sink", "right", 10.0)),
        flows=tuple(Flow(f"f{n}", name, "sink", float(n)) for n, name in enumerate("abcde", 1)),
    )


def three_users() -> Generated:
    """Three users whose fair shares depend on the routing (Rétvári, Bíró and Cinkler, Figure 1a)."""
    edges = tuple(Edge(f"s{a}", f"s{b}", 12.0, directed=True) for a, b in ("14", "24", "34", "35", "45"))
    return Generated(edges, flows=tuple(Flow(f"f{n}", f"s{n}", "s5") for n in (1, 2, 3)))


def three_users_pinned() -> Generated:
    """The three users, with the third held to the link that the others need."""
    free = three_users()
    return replace(free, flows=(*free.flows[:2], replace(free.flows[2], path=("s3", "s4", "s5"))))


def gma_example() -> Generated:
    """The path π₂ with its allocation matrices (Giuliari, Wyss, Legner and Perrig, Figure 1)."""
    return _gma_path(1)


def gma_example_raised() -> Generated:
    """The path π₂, with the middle switch's pair allocation raised from 1 to 9."""
    return _gma_path(9)


def token_ring() -> Generated:
    """Six flows on a ring with a chord (Byers and Raz, section 4.1)."""
    edges = tuple(Edge(pair[0], pair[1], 9.0) for pair in ("ab", "bc", "cd", "de", "ea", "da"))
    return Generated(edges, flows=_pinned(f12="abc", f23="bcd", f34="cde", f45="dea", f51="eab", f136="cdab"))


def tokens_below_maxmin() -> Generated:
    """A triangle on which the token game carries less than max-min, against Byers and Raz's Theorem 1."""
    edges = (Edge("a", "b", 5.0), Edge("b", "c", 2.0), Edge("c", "a", 2.0))
    return Generated(edges, flows=_pinned(f1="cab", f2="ab", f3="abc", f4="bca", f5="bca"))


def _gma_path(middle: float) -> Generated:
    matrices = {
        "B": {"local": {"A": 2}, "C": {"A": 2}},
        "A": {"B": {"A1": middle, "local": 1}, "local": {"A1": 1}},
        "A1": {"A": {"local": 1}},
    }
    edges = (Edge("C", "B", 10.0), Edge("B", "A", 10.0), Edge("A", "A1", 10.0))
    return Generated(edges, flows=(Flow("pi2", "B", "A1"),), options={"gma": {"matrices": matrices}})


def _pinned(**paths: str) -> tuple[Flow, ...]:
    return tuple(Flow(name, path[0], path[-1], path=tuple(path)) for name, path in paths.items())
