"""Shaping: the qdiscs of the switches' ports. No other part writes them while a controller runs.

A port's qdiscs have two layers. The outer one emulates the link: its capacity, delay, loss and shared queues. The
inner one holds the flows' own queues. `QdiscManager` reconciles both with the intent, in every pass of the engine.

    _manager    what the engine calls; decides which shape each port should have
    _shaping    a port's tree of qdiscs: its sizes, its `tc` commands, and how to recognise it
    _ports      reads the ports' qdiscs, and builds, adjusts or removes the outer layer
    _model      the flows' queues and filters as values, and the safe order of changes between two sets of them
    _compile    from subflows to queues, for `enforce: queue`; `_lending` does the same for `enforce: lend`
    _installer  writes those changes with `tc`, and reads the queues back
    _drift      tells from the kernel's notifications which ports someone else has changed

The lab states its links in `Intent.shaping`. It uses the commands here on its hosts' own interfaces, and on the
switches' ports while no controller runs. It uses the handles to read counters.
"""
