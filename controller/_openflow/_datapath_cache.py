"""Waits until the cache of Open vSwitch's datapath follows the rules.

Open vSwitch answers a barrier once its tables have changed. Its revalidator threads update the cache a few milliseconds
later. Until then an entry that other packets have left may cover a new flow's too: the ACKs of a flow in the opposite
direction leave one that ignores ports, and sends all between their two hosts as best effort.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from fairmeter._errors import RunError
from fairmeter.controller._openflow._channel import Channel
from fairmeter.controller._openflow._messages import encode
from fairmeter.controller._rules._diff import Change
from fairmeter.controller._rules._fabric import PROBE_MAC
from fairmeter.controller._rules._tables import BEST_EFFORT, Rule, RuleKey
from fairmeter.system.ovs_sockets import appctl

REVALIDATION_INTERVAL = 0.005  # seconds; Open vSwitch starts no pass over its cache sooner after the last
_SHORT_PASS_MS = 1  # as Open vSwitch reports it, by a clock of whole milliseconds
_SHORT_PASS_SECONDS = 0.002  # which such a pass does not reach
_BLIND_WAIT = 0.05  # seconds, where Open vSwitch cannot tell when a pass ends
_PASS_DURATION = re.compile(r"dump duration *: (\d+)ms")


def await_revalidation(channel: Channel, dpid: int, sleep: Callable[[float], None]) -> None:
    """Wait for a whole pass over the cache, so that packets follow the rules that were confirmed before this call.

    Args:
        dpid: any bridge of this machine. They all share the cache.
        sleep: waits for so many seconds.
    """
    # Any flow-mod starts a pass, even the deletion of a rule that does not exist. Otherwise the next may be 0.5 s away.
    no_change = Change("delete", Rule(RuleKey(dpid, 0, (("eth_src", PROBE_MAC),)), BEST_EFFORT))

    def start_pass() -> None:
        channel.exchange({dpid: lambda datapath: [encode(datapath, no_change)]})

    sleep(_SHORT_PASS_SECONDS)  # a short pass that ends after this began after the change
    try:
        appctl("revalidator/wait", meanwhile=start_pass)
        if not _was_last_pass_short():
            appctl("revalidator/wait", meanwhile=start_pass)
    except RunError:  # as with bridges on both datapaths
        sleep(_BLIND_WAIT)


def _was_last_pass_short() -> bool:
    duration = _PASS_DURATION.search(appctl("upcall/show"))
    return duration is not None and int(duration[1]) <= _SHORT_PASS_MS
