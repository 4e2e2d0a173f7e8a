"""The built-in traffic source's own process. It loads little, so that it starts quickly."""

from fairmeter.lab._source._generator import End, Report, Transfer
from fairmeter.lab._source._tcp import sender_state
