"""Puts the flows' queues on the switches' ports, and knows which are there."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence, Set

from fairmeter._errors import RunError
from fairmeter.controller._queues._commands import Table, commands_for, read_queues, reading_commands
from fairmeter.controller._queues._model import Filter, FilterKey, Queue, QueueChange, Queues
from fairmeter.controller._rules import Port, Postponed
from fairmeter.system.netlink import Notice, Notices
from fairmeter.system.programs import execute
from fairmeter.system.tc import Tc


class QueueInstaller:
    """One thread calls it. After a failure, which `errors` names, it does nothing more until it has `read` again."""

    def __init__(self) -> None:
        self.installed = Queues()
        self.errors: list[str] = []
        self._devices: Mapping[Port, str] = {}
        self._tables: set[Table] = set()
        self._garbage: Postponed[QueueChange] = Postponed()
        self._tc: Tc | None = None
        self._notices: Notices | None = None

    def read(self, devices: Mapping[Port, str]) -> None:
        """Learn what the devices of some ports hold. Those are all that it touches from now on."""
        if self._tc:
            self._tc.close()  # it remembers devices by name, and one may have been made anew
        self.installed, self.errors, self._tables, self._tc = Queues(), [], set(), None
        self._garbage.drop()
        self._devices = devices
        if devices:
            self._notices = self._notices or Notices()
            self._tc = Tc()  # now, so that the first flow need not wait for it
        self.notices()  # all is about to be read
        self.read_again(devices.keys())

    def read_again(self, ports: Set[Port]) -> None:
        """Learn anew what some of those ports hold."""
        devices = {port: device for port, device in self._devices.items() if port in ports}
        if not devices or not self._notices:
            return
        self._listen()
        self._notices.drop(set(devices.values()))  # what they tell of is about to be read
        try:
            found, tables = read_queues(execute("tc", "-batch", "-", stdin=reading_commands(devices.values())), devices)
        except RunError as error:
            self.errors.append(f"the queues could not be read: {error}")
            return
        known = self.installed
        self.installed = Queues(
            {key: queue for key, queue in known.queues.items() if key[0] not in ports} | found.queues,
            {key: each for key, each in known.filters.items() if key.port not in ports} | found.filters,
        )
        self._tables = {table for table in self._tables if table[0] not in ports} | tables
        self._garbage.drop(lambda change: change.key[0] in ports)

    def apply(self, changes: Sequence[QueueChange]) -> None:
        """Make some changes in order, and wait for them."""
        if self.errors or not changes:
            return
        commands = []
        for change in changes:
            commands += commands_for(change, self._devices[change.key[0]], self.installed, self._tables)
            self._record(change)
        self._tc = self._tc or Tc()
        try:
            self._tc.run(commands, between=self._listen)
        except RunError as error:
            self.errors.append(f"the queues could not be changed: {error}")

    def postpone(self, garbage: Sequence[QueueChange]) -> None:
        """Replace the changes that wait until the packets in their queues have left."""
        self._garbage.replace(garbage, time.monotonic())

    @property
    def next_tidy(self) -> float:
        """When `tidy` next has something to do."""
        return self._garbage.next_due

    def tidy(self) -> None:
        """Make the changes that have waited long enough."""
        self.apply(self._garbage.take_due(time.monotonic()))

    def notices(self) -> tuple[list[tuple[Port, Notice]], bool]:
        """What others have done to our ports' traffic control since the last call, and whether any was missed."""
        self._listen()
        heard, lost = self._notices.take() if self._notices else ([], False)
        ports = {device: port for port, device in self._devices.items()} if heard else {}
        return [(ports[each.device], each) for each in heard if each.device in ports], lost and bool(self._devices)

    def _listen(self) -> None:
        if self._notices:
            self._notices.listen(self._tc.pid if self._tc else None)

    def _record(self, change: QueueChange) -> None:
        action, key, entry = change
        if isinstance(key, FilterKey) and isinstance(entry, Filter):
            self.installed.filters[key] = entry
            if action == "delete":
                del self.installed.filters[key]
        elif not isinstance(key, FilterKey) and isinstance(entry, Queue):
            self.installed.queues[key] = entry
            if action == "delete":
                del self.installed.queues[key]
