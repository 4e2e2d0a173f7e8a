"""Our own long-lived processes: calls between them, and keeping them responsive."""

from fairmeter._processes._child import Child, Peer, Proxy, answer_calls, python_command, serve
from fairmeter._processes._delta import Delta, common_ends, delta, differing, patched
from fairmeter._processes._garbage import collect_by_the_clock
from fairmeter._processes._watch import LONGEST_POLICY, Watch, running_a_policy
