"""These tests run in the guest of scripts/test-vm, where a skipped test is a missing one."""

import pytest


def pytest_sessionfinish(session):
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped")
    if skipped:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
