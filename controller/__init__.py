"""The controller: keeps the rules, meters and queues of switches in line with an *intent*.

An `Intent` is a scenario's flows and policy, with the `Fabric` that says how the switches are wired. It goes this way:

    Supervisor.submit     _supervisor   sends it to the OpenFlow process, and restarts that if need be
    Engine.reconcile      _engine       runs whenever the intent, a switch or a port changes, or a timer expires
    allocate_intent       _planner      asks the policy for rates, given the links that are up
    install_allocation    _install      holds back the flows that a switch refuses or cannot be told of
      compile_tables      _rules        turns the rates into rules and meters, with no I/O
      diff                _rules        orders the changes so that every state on the way is safe
      Installer.install   _openflow     sends them, stage by stage
      QdiscManager        _qdiscs       does the same for the queues

If the intent gives the policy a deadline, `_policy_process` runs it in a process that can be killed.

A `Status` comes back the same way after each reconcile, and meter counters on request. Between reconciles, `_drift`
polls for what others have changed. The engine stores nothing: a new one reads the switches, and sends the difference.

`service` adds a configuration file, a store and an HTTP API, and `ryu` runs that under the user's `ryu-manager`.
"""

__all__: list[str] = []
