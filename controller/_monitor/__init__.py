"""What the switches really carry: counters turned into rates, and the live view of them.

It runs beside a `Supervisor`, in the standalone controller and in the lab alike, and reads the switches once in each
interval however many clients there are.

    _reading    one reading of all counters, and the rates between two
    _delivery   follows each flow along its paths, to bound what was delivered
    _sample     the rates of flows, groups and ports over an interval, and whether minimums are met
    _history    the last minutes of those rates, and the recent events
    _monitor    the thread that polls
    _live       the reply to `GET /live`, which the page and `fairmeter status` show

What was not measured is None. It is never zero, and never the allocation.
"""
