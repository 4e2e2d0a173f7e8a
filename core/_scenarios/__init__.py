"""An experiment in time: its events, its moments, and when its transfers would end."""

from fairmeter._scenarios._event import Event
from fairmeter._scenarios._fluid import first_starts, ideal_completions, play, predict_completions, still_due
from fairmeter._scenarios._scenario import Moment, Scenario, admit, as_compared, moments, timeline
