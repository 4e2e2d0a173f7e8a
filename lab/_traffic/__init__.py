"""The traffic of a run: what each flow sends, and the streams that send and count it.

- `_flow_plans` decides each flow's frames and ports beforehand, and its send rates for each allocation.
- `_stream` defines `Stream` and `TrafficSource`, the one interface of the tools that send packets. `_iperf` and
  `_builtin` implement it, and `SOURCES` lists them by name.
- `_host_shaper` gives each stream an htb class on its host, which sets and counts what it sends whatever the source.
- `_traffic` holds `Traffic`, which drives the sources and the shapers for the runner.
"""
