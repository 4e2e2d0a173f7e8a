"""The standalone controller in this process, on fake switches."""

import asyncio
import json
from contextlib import ExitStack, closing

import httpx
from fake_switches import FakeSwitches
from prometheus_client.parser import text_string_to_metric_families
from support import EXAMPLES

from fairmeter.controller._supervisor import Supervisor
from fairmeter.controller.service._access import find_controller
from fairmeter.controller.service._api import make_api
from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._counters import RatePoller
from fairmeter.controller.service._desired import load_desired_state
from fairmeter.controller.service._service import Service
from fairmeter.controller.service._store import Store, read_state

CONFIG = (EXAMPLES / "controller" / "two-bridges.yaml").read_text() + "interval: 0.05\nenforce: meter\n"
VIDEO = {"name": "video", "src": "h2", "dst": "h3"}
TOKEN = "a-token-of-some-length"


async def in_chunks(chunks):
    for chunk in chunks:
        yield chunk


class Controller:
    """The parts that `run` puts together, with a client in place of the HTTP server."""

    def __init__(self, folder, text=CONFIG):
        self.path = folder / "net.yaml"
        self.path.write_text(text)
        self.config = load_config(self.path)
        self.switches = FakeSwitches(self.config.fabric)
        self.start()

    def start(self):
        self._stack = ExitStack()
        self.store = self._stack.enter_context(closing(Store(self.config.state)))
        self.supervisor = self._stack.enter_context(closing(Supervisor(self.switches.launch, restart=True)))
        self.service = Service(load_desired_state(self.config), self.store, self.supervisor)
        poller = self._stack.enter_context(closing(RatePoller(self.service)))
        transport = httpx.ASGITransport(make_api(self.service, poller))
        self._client = httpx.AsyncClient(transport=transport, base_url="http://localhost")
        self.credentials = find_controller(self.path).headers

    def close(self):
        self._stack.close()

    def request(self, method, path, body=None, headers=None):
        """Send a dict as JSON, bytes as they are, and a list of bytes in chunks."""
        if isinstance(body, dict):
            body = json.dumps(body)
        elif isinstance(body, list):
            body = in_chunks(body)
        headers = {"Content-Type": "application/json", **self.credentials, **(headers or {})}
        return asyncio.run(self._client.request(method, path, content=body, headers=headers))

    def ask(self, *request):
        reply = self.request(*request)
        return reply.status_code, reply.json()

    def get(self, path):
        return self.request("GET", path).json()

    def rates(self):
        return {flow["name"]: flow["rate_mbps"] for flow in self.get("/flows")["flows"]}

    def stored_flows(self):
        return [flow.name for flow in read_state(self.config.state).flows]

    def metrics(self):
        families = text_string_to_metric_families(self.request("GET", "/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return {(sample.name.removeprefix("fairmeter_"), *sample.labels.values()): sample.value for sample in samples}

    def snapshot(self):
        """Return what a refused write must leave alone: the API's view, the store and the meters' rates."""
        meters = sorted(meter.rate for meter in self.switches.model.meters.values())
        return self.get("/flows"), self.get("/groups"), self.get("/policy"), read_state(self.config.state), meters

    def reload(self, text):
        self.path.write_text(text)
        self.service.reload(load_config(self.path))


def udp_flow(port, **fields):
    return {**VIDEO, "name": f"f{port}", "match": {"protocol": "udp", "dst_port": port}, **fields}
