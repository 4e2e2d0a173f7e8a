"""The bridges of examples/controller/two-bridges.yaml and a `fairmeter controller`, in namespaces of their own."""

import http.client
import json
import os
import resource
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from support import EXAMPLES, FAIRMETER, descendants, is_running, read_or_nothing, wait_for

from fairmeter.controller.service._access import find_controller
from fairmeter.lab._guest._image import in_guest
from fairmeter.lab._machine._ovs import start_daemons
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.system.ovs import ofctl
from fairmeter.system.programs import execute, in_netns, succeeds
from fairmeter.system.rpc import Child, serve

CONFIG = (EXAMPLES / "controller" / "two-bridges.yaml").read_text() + "interval: 0.25\n"
DATAGRAMS = Path(__file__).with_name("datagrams.py")
JSON = {"Content-Type": "application/json"}


def runs_policy(pid):
    return "_policy_process" in read_or_nothing(f"/proc/{pid}/cmdline")


class Deployment:
    """Calls the methods of a `_Deployment`, which runs in the namespaces."""

    def __init__(self, example=True):
        self._child = Child("the deployment", "deployment", sandbox_command())
        self.close = self._child.close
        self.pid = self._child.pid  # of a process in its network namespace
        if example:
            self.build_example()

    def __getattr__(self, method):
        return partial(self._child.call, method)


class _Deployment:
    def __init__(self):
        set_up_namespaces()
        start_daemons()
        self._hosts = {}  # the process that holds each host's network namespace
        self._controller = None
        self._log = None
        self._tls = None
        self._idle = ExitStack()  # of connections
        self._headers = {}

    def build_example(self):
        for bridge in ("s1", "s2"):
            self.add_bridge(bridge, "fail_mode=secure protocols=OpenFlow13")
        self.add_link("s1", 10, "s2", 10)
        for host, bridge, port in (("h1", "s1", 1), ("h2", "s1", 2), ("h3", "s2", 1)):
            self.add_host(host, bridge, port, f"10.0.0.{host[1]}/24")
        self.point("s1 s2", "tcp:127.0.0.1:6653")

    def add_bridge(self, name, settings=""):
        """Add a bridge. Its datapath id is the number in its name."""
        settings += f" datapath_type={'system' if in_guest() else 'netdev'} other-config:datapath-id={name[1:]:0>16}"
        self.run(f"ovs-vsctl add-br {name} -- set bridge {name} {settings}")

    def add_link(self, one, port, other, other_port):
        self.run(f"ip link add {one}-{other} type veth peer name {other}-{one}")
        self._plug(one, f"{one}-{other}", port)
        self._plug(other, f"{other}-{one}", other_port)

    def add_host(self, name, bridge, port, addresses="", interface="eth0"):
        """Add a host, or with a second `interface` give it another link.

        The MAC address ends in the bridge's number and the port's.
        """
        if ":" in addresses:
            socket.socket(socket.AF_INET6).close()  # which loads IPv6 into a guest kernel
        if name not in self._hosts:
            holder = subprocess.Popen(
                ["unshare", "--net", "sh", "-c", "echo; exec sleep infinity"], stdout=subprocess.PIPE
            )
            holder.stdout.readline()
            self._hosts[name] = holder.pid
        device = name if interface == "eth0" else f"{name}-{interface}"
        mac = f"02:00:00:00:0{bridge[1]}:{port:02}"
        self.run(f"ip link add name {device} type veth peer name {interface} address {mac} netns {self._hosts[name]}")
        for address in addresses.split():
            flags = "nodad" if ":" in address else ""
            self.run(f"ip address add {address} dev {interface} {flags}", name)
        self.run(f"ip link set {interface} up", name)
        self.run(f"ethtool -K {interface} tx off", name)
        self._plug(bridge, device, port)

    def _plug(self, bridge, device, port):
        self.run(f"ip link set dev {device} up")
        self.run(f"ovs-vsctl add-port {bridge} {device} -- set interface {device} ofport_request={port}")

    def run(self, line, host=None):
        return execute(*line.split(), pid=self._hosts.get(host))

    def spawn(self, command, host=None, env=None):
        """Start a program that ends with the namespaces. Returns the file that has its output."""
        with tempfile.NamedTemporaryFile(delete=False) as log:
            subprocess.Popen(
                in_netns(self._hosts.get(host), command), stdout=log, stderr=log, env=os.environ | (env or {})
            )
        return log.name

    def read(self, path):
        return Path(path).read_text()

    def pings(self, host, address, seconds=5):
        return succeeds(*in_netns(self._hosts.get(host), ["ping", "-c1", "-i0.2", f"-w{seconds}", address]))

    def received(self, host):
        """Return the bytes that a host's first interface has received."""
        return int(self.run("cat /proc/net/dev", host).partition("eth0:")[2].split()[0])

    def send(self, host, address, port=9, size=1000, count=100):
        """Send UDP datagrams at 4 Mbit/s."""
        execute(sys.executable, "-S", DATAGRAMS, "send", address, port, size, count, pid=self._hosts[host])

    def flood(self, src, dst, address, port=9, size=1000, count=100):
        """Send datagrams as `send` does, and return how many arrive."""
        log = self.spawn([sys.executable, "-S", DATAGRAMS, "receive", address, port], dst)
        wait_for(lambda: "ready" in self.read(log))
        self.send(src, address, port, size, count)
        return int(wait_for(lambda: self.read(log).split()[1:])[0])

    def point(self, bridges, target):
        """Give bridges a controller. A bridge that had one keeps its tables, and connects at once."""
        for bridge in bridges.split():
            made = f'--id=@c create controller target="{target}" max_backoff=1000 connection_mode=out-of-band'
            self.run(f"ovs-vsctl -- {made} -- set bridge {bridge} controller=@c")

    def tables(self, bridges="s1 s2"):
        """Return the rules and meters of some bridges, one to a line, sorted."""
        dumps = [ofctl("--no-stats", "dump-flows", name) + ofctl("dump-meters", name) for name in bridges.split()]
        text = "".join(dumps).replace("bands=\n", "")
        return sorted(line.strip() for line in text.splitlines() if line and "OFPST" not in line)

    def start(self, config, ca=None, headers=None, command=(FAIRMETER, "controller")):
        self._log = Path(config).with_suffix(".log")
        self._tls = ssl.create_default_context(cafile=ca) if ca else None
        with self._log.open("w") as log:
            self._controller = subprocess.Popen([*command, config], stdout=log, stderr=log)
        wait_for(lambda: "listening" in self.log() or self._controller.poll() is not None, 60)
        assert self._controller.poll() is None, self.log()
        self._headers = headers or find_controller(Path(config)).headers

    def command(self, *arguments):
        done = subprocess.run([FAIRMETER, *arguments], capture_output=True, text=True, timeout=60)
        return done.returncode, done.stdout + done.stderr

    def log(self):
        return self._log.read_text()

    def stop(self, number):
        """Signal the controller, and wait until it and its children have gone. Returns its exit status."""
        children = descendants(self._controller.pid)
        self._controller.send_signal(number)
        status = self._controller.wait(30)
        wait_for(lambda: not any(map(is_running, children)))
        return status

    def kill_child(self, number=signal.SIGKILL):
        """Signal the OpenFlow process, if there is one, and its `tc`."""
        for child in descendants(self._controller.pid):
            if not runs_policy(child):
                with suppress(ProcessLookupError):
                    os.kill(child, number)

    def kill_policy(self):
        """Kill the processes in which the policy runs."""
        for child in filter(runs_policy, descendants(self._controller.pid)):
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)

    def signal_tc(self, number):
        """Signal the controller's long-lived `tc`. Returns the ids of the processes that were signalled."""
        found = [pid for pid in descendants(self._controller.pid) if read_or_nothing(f"/proc/{pid}/comm") == "tc\n"]
        for pid in found:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        return found

    def hold_connections(self, port, count):
        """Open connections to the controller that send nothing, in place of any earlier ones."""
        _, max_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
        self._idle.close()
        for _ in range(count):
            self._idle.enter_context(socket.create_connection(("127.0.0.1", port), timeout=20))

    def send_signal(self, number):
        self._controller.send_signal(number)

    def reload(self):
        before = self.log().count("reloaded")
        self._controller.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count("reloaded") > before)

    def ask(self, method, path, body=None, headers=None, port=8080):
        """Send a request, and return the status (0 without a reply) and the body. A list of bytes is sent in chunks."""
        if self._tls:
            connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=self._tls)
        else:
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        try:
            data = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, path, data, {**JSON, **self._headers, **(headers or {})})
            reply = connection.getresponse()
            text = reply.read().decode()
        except (OSError, http.client.HTTPException):
            return 0, None
        finally:
            connection.close()
        return reply.status, json.loads(text) if "json" in reply.getheader("Content-Type") else text

    def receive(self, host, port):
        """Start an iperf3 server for one test. Returns the file in which it reports every half second."""
        report = Path(os.environ["TMPDIR"]) / f"iperf-{port}"
        line = f"iperf3 -s -1 -p {port} -i 0.5 -f k --forceflush --logfile {report}"
        subprocess.Popen(["nsenter", f"--net=/proc/{self._hosts[host]}/ns/net", *line.split()])
        wait_for(lambda: f":{port}" in self.run("ss -ltn", host))
        return str(report)


def main():
    serve(_Deployment())
