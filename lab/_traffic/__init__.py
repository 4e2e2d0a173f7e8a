"""What each flow sends, and the iperf3 or built-in streams that send and count it."""

from fairmeter.lab._traffic._flow_plans import (
    ABSURD,
    SAMPLING_LEVELS,
    SOURCE_PORTS,
    FlowPlan,
    plan_traffic,
    shaper_for,
    warm_up,
)
from fairmeter.lab._traffic._pacing import expected_rates, paces
from fairmeter.lab._traffic._stream import SendRate, Stream, StreamKey
from fairmeter.lab._traffic._traffic import Traffic
