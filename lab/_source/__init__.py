"""The built-in traffic source's own process. It loads little, so that it starts quickly."""

from fairmeter.lab._source._connections import sender_state
from fairmeter.lab._source._pump import End, Report
from fairmeter.lab._source._transfers import Transfer
