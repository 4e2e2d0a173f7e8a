"""Wu and Chien, "A Distributed Algorithm for Max-min Fair Bandwidth Sharing": sections V and VI."""

from __future__ import annotations

from fairmeter.reproduce._adaptive_asynchronous import asynchronous_networks, four_to_four, joining
from fairmeter.reproduce._adaptive_synchronous import parameter_sweeps, synchronous_networks, table_i, three_to_three
from fairmeter.reproduce._study import Study


def reproduce(study: Study) -> None:
    """Rerun Table I and the figures that show results, 2 to 15."""
    study.progress("small synchronous cases")
    table_i(study)
    parameter_sweeps(study)
    three_to_three(study)
    synchronous_networks(study)
    study.progress("small asynchronous cases")
    joining(study)
    four_to_four(study)
    asynchronous_networks(study)
