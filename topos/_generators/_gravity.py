"""The gravity model of traffic, with exponentially distributed masses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations
from random import Random


def gravity_demands(ends: Sequence[str], total: float, seed: int) -> list[tuple[str, str, float]]:
    """A demand for each ordered pair, in proportion to the product of its ends' masses. They sum to `total`."""
    random = Random(seed)  # of its methods, only random() is sure to give the same numbers in every Python
    masses = {end: (-math.log(1 - random.random()), -math.log(1 - random.random())) for end in sorted(ends)}
    pulls = [(src, dst, masses[src][0] * masses[dst][1]) for src, dst in permutations(ends, 2)]
    whole = math.fsum(pull for _, _, pull in pulls)
    return [(src, dst, total * (pull / whole)) for src, dst, pull in pulls]
