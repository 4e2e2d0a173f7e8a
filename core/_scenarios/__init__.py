"""An experiment in time: its events, its moments, and when its transfers would end."""
