"""The markers that say on which kernel and clock a test runs. See docs/testing.md."""

import os
import signal

import pytest
from guest_runner import GuestRunner

from fairmeter.lab._guest._cache import KERNEL_VARIABLE, find_image, guest_obstacle
from fairmeter.lab._guest._image import in_guest

RUNNER = pytest.StashKey[GuestRunner]()
IMAGE = find_image()
if IMAGE:  # so that a test which changes HOME or the cache does not build another
    os.environ[KERNEL_VARIABLE] = str(IMAGE)

# A shell's background job inherits an ignored SIGINT, and under nohup SIGHUP. So would every process that a test
# starts and then signals. Unlike ignoring, a handler is not inherited.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(autouse=True)
def kernel():
    """Where the test's body runs: `host` or `guest`."""
    return "guest" if in_guest() else "host"


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_clocks"):
        metafunc.parametrize("clock", ["real", pytest.param("virtual", marks=pytest.mark.virtual)])
    if metafunc.definition.get_closest_marker("both_kernels"):
        metafunc.parametrize("kernel", ["host", pytest.param("guest", marks=pytest.mark.guest)])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    absent = not (IMAGE or in_guest() or os.environ.get("CI"))  # there, a missing guest is a failure
    for item in items:
        markers = {marker.name for marker in item.iter_markers()}
        if markers & {"guest", "both_kernels", "virtual", "both_clocks"}:
            item.add_marker(pytest.mark.lab)
        if absent and markers & {"guest", "needs_guest", "virtual"}:
            item.add_marker(pytest.mark.skip(reason=guest_obstacle() or "scripts/build-guest has not been run"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    if in_guest() or not item.get_closest_marker("guest") or item.get_closest_marker("skip"):
        return None
    runner = item.config.stash.setdefault(RUNNER, GuestRunner(item.config))
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for report in runner.reports(item):
        item.ihook.pytest_runtest_logreport(report=report)
    item.session._setupstate.teardown_exact(nextitem)  # fixtures that the test before kept for this one
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def pytest_unconfigure(config):
    if RUNNER in config.stash:
        config.stash[RUNNER].close()
