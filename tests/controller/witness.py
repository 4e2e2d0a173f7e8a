"""A policy that tells which process runs it, and keeps a CPU busy for as long as it is told to."""

import json
import sys
from pathlib import Path

from fairmeter import Allocator, make_allocator


class Witness(Allocator):
    """Max-min fair. Under Ryu it writes `seen` in its folder. It spins while there is a file `spin`."""

    folder: str

    def allocate(self, problem):
        if manager := sys.modules.get("ryu.base.app_manager"):
            apps = sorted(manager.AppManager.get_instance().applications)
            frameworks = sorted({"ryu.cmd.manager", "os_ken"} & sys.modules.keys())
            Path(self.folder, "seen").write_text(json.dumps({"apps": apps, "frameworks": frameworks}))
        while Path(self.folder, "spin").exists():
            Path(self.folder, "spinning").touch()
        return make_allocator("maxmin").allocate(problem)
