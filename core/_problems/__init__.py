"""What a policy is asked, the paths that its flows take, and what it answers."""

from fairmeter._problems._allocation import (
    TOLERANCE,
    Allocation,
    Evidence,
    FlowRate,
    PathRate,
    flow_columns,
    outline,
    path_nodes,
)
from fairmeter._problems._paths import path_fault
from fairmeter._problems._problem import ROUTINGS, Problem, Routing, is_ecmp
