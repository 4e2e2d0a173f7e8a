"""The bridges of examples/controller/two-bridges.yaml and a `fairmeter controller`, in namespaces of their own."""

import http.client
import json
import os
import signal
import ssl
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path

from support import EXAMPLES, FAIRMETER, descendants, is_running, wait_for

from fairmeter._child import Child, serve
from fairmeter._programs import execute
from fairmeter.lab._guest import in_guest
from fairmeter.lab._machine._ovs import start_daemons
from fairmeter.lab._machine._sandbox import furnish, sandbox_command

CONFIG = (EXAMPLES / "controller" / "two-bridges.yaml").read_text() + "interval: 0.25\n"
JSON = {"Content-Type": "application/json"}


class Deployment:
    """Calls the methods of an `_Inside`, which runs in the namespaces."""

    def __init__(self):
        self._child = Child("the deployment", "deployment", sandbox_command())
        self.close = self._child.close

    def __getattr__(self, method):
        return partial(self._child.call, method)


class _Inside:
    def __init__(self):
        furnish()
        start_daemons()
        self._hosts, self._controller, self._log, self._tls, self._headers = {}, None, None, None, {}
        datapath = "system" if in_guest() else "netdev"
        for number, bridge in enumerate(("s1", "s2"), 1):
            settings = (
                f"datapath_type={datapath} fail_mode=secure protocols=OpenFlow13 other-config:datapath-id={number:016}"
            )
            self.run(f"ovs-vsctl add-br {bridge} -- set bridge {bridge} {settings}")
        self.run("ip link add s1-s2 type veth peer name s2-s1")
        ports = [("s1", "s1-s2", 10), ("s2", "s2-s1", 10), ("s1", "h1", 1), ("s1", "h2", 2), ("s2", "h3", 1)]
        for _, host, _ in ports[2:]:
            holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec sleep infinity"], stdout=-1)
            holder.stdout.readline()
            self._hosts[host] = holder.pid
            self.run(f"ip link add {host} type veth peer name eth0 netns {holder.pid}")
            for step in (f"ip addr add 10.0.0.{host[1]}/24 dev eth0", "ip link set eth0 up", "ethtool -K eth0 tx off"):
                self.run(step, host)
        for bridge, device, number in ports:
            self.run(f"ip link set {device} up")
            self.run(f"ovs-vsctl add-port {bridge} {device} -- set interface {device} ofport_request={number}")
        self.point("s1 s2", "tcp:127.0.0.1:6653")

    def run(self, line, host=None):
        return execute(*line.split(), pid=self._hosts.get(host))

    def point(self, bridges, target):
        """Give bridges a controller. A bridge that had one keeps its tables, and connects at once."""
        for bridge in bridges.split():
            made = f'--id=@c create controller target="{target}" max_backoff=1000 connection_mode=out-of-band'
            self.run(f"ovs-vsctl -- {made} -- set bridge {bridge} controller=@c")

    def tables(self):
        asks = [f"{ask} {bridge}" for bridge in ("s1", "s2") for ask in ("--no-stats dump-flows", "dump-meters")]
        text = "".join(self.run(f"ovs-ofctl -O OpenFlow13 {ask}") for ask in asks).replace("bands=\n", "")
        return sorted(line.strip() for line in text.splitlines() if line and "OFPST" not in line)

    def start(self, config, ca=None, headers=None, command=(FAIRMETER, "controller")):
        self._log, self._headers = Path(config).with_suffix(".log"), headers or {}
        self._tls = ca and ssl.create_default_context(cafile=ca)
        with self._log.open("w") as log:
            self._controller = subprocess.Popen([*command, config], stdout=log, stderr=log)
        wait_for(lambda: "listening" in self.log() or self._controller.poll() is not None, 60)
        assert self._controller.poll() is None, self.log()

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
        """Signal the OpenFlow process, if there is one."""
        for child in descendants(self._controller.pid):
            with suppress(ProcessLookupError):
                os.kill(child, number)

    def send_signal(self, number):
        self._controller.send_signal(number)

    def reload(self):
        before = self.log().count("reloaded")
        self._controller.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count("reloaded") > before)

    def ask(self, method, path, body=None, headers=None, port=8080):
        """The status and the body of a reply, or 0 if there is none. A list of bytes is sent in chunks."""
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
    serve(_Inside())
