"""Wu and Chien, "A Distributed Algorithm for Max-min Fair Bandwidth Sharing": sections V and VI."""

from __future__ import annotations

from fairmeter.reproduce import _adaptive_asynchronous as asynchronous
from fairmeter.reproduce import _adaptive_synchronous as synchronous
from fairmeter.reproduce._study import Study


def reproduce(study: Study) -> None:
    """Rerun Table I and the figures that show results, 2 to 15."""
    study.progress("small synchronous cases")
    synchronous.table_i(study)
    synchronous.sweeps(study)
    synchronous.three_to_three(study)
    synchronous.larger_networks(study)
    study.progress("small asynchronous cases")
    asynchronous.joining(study)
    asynchronous.four_to_four(study)
    asynchronous.larger_networks(study)
