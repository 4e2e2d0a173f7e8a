"""Runs tests in a guest kernel, in virtual time.

One guest serves all the tests of a pytest process, and imports their modules once.
"""

import json
import os
import threading
from queue import SimpleQueue

import pytest

from fairmeter._errors import RunError
from fairmeter.lab._guest._image import guest_command
from fairmeter.lab._guest._virtual_time import serve_holding_clock
from fairmeter.lab._machine._calibration import _cache_file
from fairmeter.system.rpc import Child

OPTIONS = "-q", "-p", "pytest_timeout", "-p", "no:cacheprovider", "--basetemp=/dev/shm/pytest"
PACKET_LIMIT = 27_000


class GuestRunner:
    """The host's side. It boots the guest when it is first needed, and again if it has died."""

    def __init__(self, config):
        self.config = config
        self.guest = None

    def reports(self, item):
        """Run a test in the guest, and return its reports."""
        if not self.guest:
            environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
            environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
            self.guest = Child(
                "the guest", __name__, guest_command(virtual=True), cwd=self.config.rootpath, env=environment
            )
        test = f"{item.path}::{item.nodeid.partition('::')[2]}"
        try:
            serialized = self.guest.call("run", [*OPTIONS, f"--tb={self.config.option.tbstyle}", test])
        except BaseException as error:
            self.guest.process.terminate()
            self.close()
            if not isinstance(error, RunError | pytest.fail.Exception):
                raise
            return [failure(item, str(error))]
        deserialize = self.config.hook.pytest_report_from_serializable
        reports = [deserialize(config=self.config, data=data) for data in serialized]
        if not reports or not all(isinstance(report, pytest.TestReport) for report in reports):
            details = [report.longreprtext for report in reports]
            return [failure(item, "\n".join(["the guest did not find it", *details]))]
        for report in reports:
            report.nodeid = item.nodeid
        return reports

    def close(self):
        if self.guest:
            self.guest.close()
            self.guest = None


def failure(item, cause):
    return pytest.TestReport(item.nodeid, item.location, {}, "failed", cause, "call")


class ReportCollector:
    """A plugin that keeps a run's reports in a form that can be sent."""

    def __init__(self):
        self.reports = []

    def pytest_configure(self, config):
        self.config = config

    def pytest_runtest_logreport(self, report):
        self.reports.append(self.config.hook.pytest_report_to_serializable(config=self.config, report=report))

    def pytest_collectreport(self, report):
        if report.failed:
            self.pytest_runtest_logreport(report)


class RequestQueue:
    """The guest's side. Tests run in the main thread, since only that can handle signals."""

    def __init__(self):
        self.requests = SimpleQueue()
        self.replies = SimpleQueue()

    def run(self, arguments):
        self.requests.put(arguments)
        return self.replies.get()


def fix_packet_limit():
    """Give the tests one limit on every host. A flood never waits, so measuring it would stop the virtual clock."""
    os.environ["XDG_CACHE_HOME"] = "/dev/shm/cache"
    cache_file = _cache_file(guest=True, cpus=1, datapath="kernel")
    cache_file.parent.mkdir(parents=True)
    cache_file.write_text(json.dumps({"limit": PACKET_LIMIT, "quiet": True}))


def main():
    fix_packet_limit()
    queue = RequestQueue()
    threading.Thread(target=serve_holding_clock, args=[queue], daemon=True).start()
    while True:
        collector = ReportCollector()
        pytest.main(queue.requests.get(), plugins=[collector])
        queue.replies.put(collector.reports)
