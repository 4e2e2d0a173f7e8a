"""Headless Chromium for the tests of pages."""

import os
import shlex
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from playwright.sync_api import sync_playwright


@contextmanager
def chromium(netns_of=None):
    """Yield a browser. With `netns_of`, a process id, it runs in that process's network namespace."""
    browsers = {"PLAYWRIGHT_BROWSERS_PATH": str(Path(sys.prefix, "browsers"))}  # see scripts/setup
    with patch.dict(os.environ, browsers), sync_playwright() as playwright, TemporaryDirectory() as folder:
        program = os.environ.get("CHROMIUM") or shutil.which("chromium")
        if netns_of:
            [installed] = [program] if program else Path(sys.prefix, "browsers").glob("chromium*/*/*headless[-_]shell")
            program = Path(folder, "chromium")
            program.write_text(
                f'#!/bin/sh\nexec nsenter --net=/proc/{netns_of}/ns/net {shlex.quote(str(installed))} "$@"\n'
            )
            program.chmod(0o700)
        yield playwright.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)
