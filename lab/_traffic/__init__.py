"""What each flow sends, and the iperf3 or built-in streams that send and count it."""

from fairmeter.lab._traffic._flow_plans import ABSURD, GRAINS, SOURCE_PORTS, FlowPlan, plan_traffic, shaper_for, warm_up
from fairmeter.lab._traffic._pacing import expected_rates, paces
from fairmeter.lab._traffic._schedule import Schedule
from fairmeter.lab._traffic._strain import iperf_can_cope, overload_warning, segment_work, strain
from fairmeter.lab._traffic._stream import Pace, Stream, StreamKey
from fairmeter.lab._traffic._traffic import Traffic
