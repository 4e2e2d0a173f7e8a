"""What the units in vagrant/ start, without systemd. It runs as the first process of private namespaces."""

import subprocess

from support import FAIRMETER, ROOT, wait_for
from walkthrough import follow, shell

from fairmeter.lab._machine._ovs import choose_datapath, start_daemons
from fairmeter.lab._machine._sandbox import SCRATCH, set_up_namespaces
from fairmeter.system.rpc import serve


class _Machine:
    shell = staticmethod(shell)
    follow = staticmethod(follow)
    choose_datapath = staticmethod(choose_datapath)

    def __init__(self):
        set_up_namespaces()
        start_daemons()

    def start_services(self):
        config = SCRATCH / "controller.yaml"
        config.write_text((ROOT / "vagrant" / "controller.yaml").read_text().replace("/var/lib", str(SCRATCH)))
        subprocess.Popen([FAIRMETER, "controller", config], stdout=subprocess.DEVNULL)
        for host in ("h1", "h2"):
            subprocess.Popen(["ip", "netns", "exec", host, "iperf3", "--server"], stdout=subprocess.DEVNULL)
            wait_for(lambda host=host: ":5201" in shell(f"ip netns exec {host} ss -ltn"))


def main():
    serve(_Machine())
