"""Runs tests in a guest kernel. One guest serves all the tests of a pytest process, and imports their modules once."""

import os
import threading
from queue import SimpleQueue

import pytest

from fairmeter._errors import RunError
from fairmeter.lab._guest import guest_command
from fairmeter.system.rpc import Child, serve

OPTIONS = "-q", "-p", "pytest_timeout", "-p", "no:cacheprovider", "--basetemp=/dev/shm/pytest"


class GuestRunner:
    """The host's side. It boots the guest when it is first needed, and again if it has died."""

    def __init__(self, config):
        self.config, self.guest = config, None

    def reports(self, item):
        if not self.guest:
            environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
            environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
            self.guest = Child("the guest", __name__, guest_command(), cwd=self.config.rootpath, env=environment)
        test = f"{item.path}::{item.nodeid.partition('::')[2]}"
        try:
            answers = self.guest.call("run", [*OPTIONS, f"--tb={self.config.option.tbstyle}", test])
        except BaseException as error:
            self.guest.process.terminate()
            self.close()
            if not isinstance(error, RunError | pytest.fail.Exception):
                raise
            return [failure(item, str(error))]
        reports = [self.config.hook.pytest_report_from_serializable(config=self.config, data=data) for data in answers]
        if not reports or not all(isinstance(report, pytest.TestReport) for report in reports):
            return [failure(item, "\n".join(["the guest did not find it", *(each.longreprtext for each in reports)]))]
        for report in reports:
            report.nodeid = item.nodeid
        return reports

    def close(self):
        if self.guest:
            self.guest.close()
            self.guest = None


def failure(item, cause):
    return pytest.TestReport(item.nodeid, item.location, {}, "failed", cause, "call")


class Reports:
    """A plugin that keeps a run's reports in a form that can be sent."""

    def __init__(self):
        self.kept = []

    def pytest_configure(self, config):
        self.config = config

    def pytest_runtest_logreport(self, report):
        self.kept.append(self.config.hook.pytest_report_to_serializable(config=self.config, report=report))

    def pytest_collectreport(self, report):
        if report.failed:
            self.pytest_runtest_logreport(report)


class Orders:
    """The guest's side. Tests run in the main thread, since only that can handle signals."""

    def __init__(self):
        self.asked, self.answered = SimpleQueue(), SimpleQueue()

    def run(self, arguments):
        self.asked.put(arguments)
        return self.answered.get()


def main():
    orders = Orders()
    threading.Thread(target=serve, args=[orders], daemon=True).start()
    while True:
        reports = Reports()
        pytest.main(orders.asked.get(), plugins=[reports])
        orders.answered.put(reports.kept)
