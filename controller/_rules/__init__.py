"""Pure functions from an allocation to the wanted rules and meters, and to a safe order of changes.

Nothing here does I/O or knows the OpenFlow framework, so every state of an update can be checked on a model.

- `_fabric` and `_tables` are the values: the wiring, and what the switches hold.
- `_compile` makes the wanted tables, with `_matches` and `_labels` for the flows and `_best_effort` for all other
  traffic. It always compiles every flow; what is costly is cached by value.
- `_spoofing` drops the packets that would pass for those of a flow with no label.
- `_counting` adds meters that count some flows at their last switch.
- `_diff` orders the changes from the installed tables to the wanted ones.
- `_shadowing` finds the foreign rules that take a flow's packets.
- `_acks` and `_ceilings` work out what ACKs need and what a flow may borrow.
- `_packet_words` derives from a rule the filters of its queue. The queues themselves are in `controller._qdiscs`.
"""
