"""A Dask cluster on loopback, and a policy file that misbehaves on request."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import read_or_nothing, wait_for

DASK = Path(sys.executable).with_name("dask")
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"

POLICY = """
import os, signal
from fairmeter.plugins.maxmin import MaxMin

class Moody(MaxMin):
    mood: str = "calm"

    def allocate(self, problem):
        if self.mood == "broken":
            raise ZeroDivisionError("by request")
        if self.mood == "interrupted":
            raise KeyboardInterrupt
        if self.mood == "lethal":
            os._exit(1)
        if self.mood == "sleepy" and not os.path.exists("slept"):
            open("slept", "w").close()
            os.kill(os.getpid(), signal.SIGSTOP)
        return super().allocate(problem)
"""


class Cluster:
    """A scheduler and its workers, each a process, in a folder that holds none of the sweep's files."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def __enter__(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        try:
            wait_for(lambda: read_or_nothing(file).endswith("}"), 60)
        except BaseException:
            self.__exit__()
            raise
        self.address = json.loads(file.read_text())["address"]
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

    def add_workers(self, count, **environment):
        workers = [self._start("worker", self.address, "--no-nanny", **environment) for _ in range(count)]
        for worker in workers:
            wait_for(lambda log=worker.log: "Registered to" in log.read_text(), 60)
        return workers

    def _start(self, *arguments, **environment):
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [DASK, *arguments, *LOOPBACK],
                cwd=self.folder,
                env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(self.folder), **environment},
                stdout=output,
                stderr=output,
            )
        process.log = log
        self.processes.append(process)
        return process
