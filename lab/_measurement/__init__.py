"""Counters in; figures and a verdict out. It starts no process."""

from fairmeter.lab._measurement._completions import LONGEST_WAIT
from fairmeter.lab._measurement._delays import transit_of
from fairmeter.lab._measurement._figures import Reception, reception
from fairmeter.lab._measurement._history import History, Turn
from fairmeter.lab._measurement._observed import Observed
from fairmeter.lab._measurement._phases import Assessment
from fairmeter.lab._measurement._recording import Recording
from fairmeter.lab._measurement._stopwatch import Stopwatch
