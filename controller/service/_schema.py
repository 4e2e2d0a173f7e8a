"""The schemas of the configuration file, the store and the API's request bodies."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    WrapValidator,
    field_validator,
    model_validator,
)

from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter._result import Enforce
from fairmeter.controller._intent import DEFAULT_HEADROOM
from fairmeter.controller._rules._fabric import FULL_FRAME, LOCAL, Forwarding
from fairmeter.topos import _schema as scenario
from fairmeter.topos._input._documents import Document
from fairmeter.topos._schema import Entry, Fault, cause_of, first_fault_to_report, sibling_keys

MAX_BATCH = 20_000  # flows in one write

_MAX_PORT = 0xFFFF  # of TCP and UDP; as a mask, it matches one port
_MAX_SWITCH_PORT = 0xFFFFFF00  # OpenFlow's OFPP_MAX
_LOOPBACK = "127.0.0.1"
_URL_SAFE_NAME = "[A-Za-z0-9][A-Za-z0-9_.:-]{0,63}"
_UNICAST_MAC = "[0-9a-f][02468ace](:[0-9a-f]{2}){5}"

_Model = TypeVar("_Model", bound=BaseModel)


def _check_name(name: str) -> str:
    if not re.fullmatch(_URL_SAFE_NAME, name):
        raise ValueError("must be up to 64 letters, digits and _ . : - and start with a letter or a digit")
    return name


def _parse_prefix(value: object) -> IPv4Network | IPv6Network:
    text = str(value)
    try:
        prefix = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"expected an IP address or a prefix such as 10.0.1.0/24, not {value!r}") from None
    if "%" in text:
        raise ValueError(f"leave the interface out of {value}")
    address = text.partition("/")[0]
    if ip_address(address) != prefix.network_address:
        raise ValueError(f"{value} is ambiguous; write {address} for one address, or {prefix} for all of them")
    return prefix


def _parse_mac(value: object) -> str:
    mac = str(value).lower()
    if not re.fullmatch(_UNICAST_MAC, mac):
        raise ValueError(f"expected a host's MAC address in quotes, such as '02:00:00:00:00:01', not {value!r}")
    return mac


def _parse_host_port(value: object, parse_number: Callable[[object], int]) -> int:
    return LOCAL if str(value).upper() == "LOCAL" else parse_number(value)


def port_bits(ports: int | str) -> tuple[int, int]:
    """Return the value and the mask that match a transport port, or a range such as `5000-5007`."""
    first, last = _parse_port_range(ports)
    wildcard = (1 << (first ^ last).bit_length()) - 1
    block_first = first & ~wildcard
    block_last = first | wildcard
    if (block_first, block_last) != (first, last):
        raise ValueError(
            "a switch matches only aligned blocks of 2, 4, 8… ports; "
            f"the least around {ports} is {block_first}-{block_last}"
        )
    return first, _MAX_PORT ^ wildcard


def _parse_port_range(ports: int | str) -> tuple[int, int]:
    if found := re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", str(ports)):
        first = int(found[1])
        last = int(found[2]) if found[2] else first
        if first <= last <= _MAX_PORT:
            return first, last
    raise ValueError(f"expected a port up to 65535 or a range such as 5000-5007, not {ports!r}")


def _parse_ports(value: Any) -> int | str:
    """Return one port as a number, and a range as text."""
    first, mask = port_bits(value)
    return first if mask == _MAX_PORT else str(value)


def _parse_dpid(value: object) -> int:
    text = str(value)
    if re.fullmatch(r"0x[0-9a-fA-F]{1,16}|[0-9a-fA-F]{16}", text):
        return int(text, 16)
    if re.fullmatch(r"[0-9]{1,15}", text):
        return int(text)
    raise ValueError(f"expected 16 hex digits as Open vSwitch prints them, 0x2a or 42, not {value!r}")


def _parse_endpoint(value: object) -> tuple[str, int]:
    host, _, port = str(value).rpartition(":")
    if host in ("", "localhost"):
        host = _LOOPBACK
    with suppress(ValueError):
        if 0 < int(port) <= _MAX_PORT:
            return str(ip_address(host.strip("[]"))), int(port)
    raise ValueError(f"expected an IP address and a port, such as 127.0.0.1:8080, not {value!r}")


_NUMBER_OR_TEXT = WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}]})
_TEXT = WithJsonSchema({"type": "string"})

Name = Annotated[scenario.Name, _TEXT]
UrlSafeName = Annotated[
    str, AfterValidator(_check_name), WithJsonSchema({"type": "string", "pattern": f"^{_URL_SAFE_NAME}$"})
]
Rate = Annotated[scenario.Rate, _NUMBER_OR_TEXT]
Weight = Annotated[scenario.Positive, _NUMBER_OR_TEXT]
Seconds = Annotated[scenario.Time, _NUMBER_OR_TEXT]
Priority = Annotated[scenario.Priority, WithJsonSchema({"type": "integer"})]
Prefix = Annotated[IPv4Network | IPv6Network, BeforeValidator(_parse_prefix), _TEXT]
Ports = Annotated[int | str, BeforeValidator(_parse_ports)]
SwitchPort = Annotated[int, Field(ge=1, le=_MAX_SWITCH_PORT)]
Endpoint = Annotated[tuple[str, int], BeforeValidator(_parse_endpoint)]


# Flows, groups and the policy. The docstrings of these classes appear in /openapi.json.


class _RequestBody(Entry):
    # FastAPI gives a request's body an alias, and hides pydantic's warning about it only while it adds the route.
    model_config = ConfigDict(defer_build=False)

    def given_fields(self) -> dict[str, Any]:
        """Return the fields that are not null, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)


class Match(Entry):
    """Narrows a flow, which is otherwise all IP from its source's addresses to its destination's."""

    src: Prefix | None = Field(None, description="An address or a prefix behind the source host's port.")
    dst: Prefix | None = Field(None, description="An address or a prefix behind the destination host's port.")
    protocol: Literal["tcp", "udp", "icmp"] | None = None
    src_port: Ports | None = Field(None, description="A port, or an aligned block such as 5000-5007.")
    dst_port: Ports | None = Field(None, description="A port, or an aligned block such as 5000-5007.")

    @model_validator(mode="after")
    def _require_protocol_for_ports(self) -> Match:
        has_port = self.src_port is not None or self.dst_port is not None
        if has_port and self.protocol not in ("tcp", "udp"):
            raise ValueError("a port needs the protocol tcp or udp")
        return self


class FlowChange(_RequestBody):
    """Some of a flow's fields. Null puts one back to its default, and `match` is replaced whole."""

    name: UrlSafeName | None = Field(None, description="If given, it must be the name in the URL.")
    src: Name | None = Field(None, description="The host that sends.")
    dst: Name | None = Field(None, description="The host that receives.")
    demand: Rate | None = Field(
        None, description="The most that it may get: Mbit/s, or text such as `500 kbit/s`. By default, no bound."
    )
    weight: Weight | None = Field(None, description="Its relative share; 1 if unset.")
    minimum: Rate | None = Field(None, description="The least that it gets, or its demand if that is less.")
    priority: Priority | None = Field(None, description="A whole number; 0 if unset. Higher goes first.")
    group: UrlSafeName | None = Field(None, description="The group whose flows share as one.")
    path: list[Name] | None = Field(None, description="The switches that it is pinned to.")
    match: Match | None = None
    burst: Seconds | None = Field(
        None, description="Its meter's bucket, in seconds of its rate. By default 1, or 0.1 if it matches only UDP."
    )


class FlowSpec(FlowChange):
    """Traffic from one host to another."""

    name: UrlSafeName = Field(description="A unique name.")
    src: Name = Field(description="The host that sends.")
    dst: Name = Field(description="The host that receives.")


def _check_batch_size(flows: object) -> object:
    if isinstance(flows, list) and len(flows) > MAX_BATCH:
        raise ValueError(f"{len(flows):,} flows are more than the limit of {MAX_BATCH:,} in one write")
    return flows


_Batch = Annotated[list[FlowSpec], Field(max_length=MAX_BATCH), BeforeValidator(_check_batch_size)]


class FlowSet(_RequestBody):
    """All of the API's flows."""

    flows: _Batch


class FlowBatch(_RequestBody):
    """Changes to many flows."""

    flows: _Batch = Field([], description="Each is added, or replaced whole.")
    remove: list[UrlSafeName] = Field([], description="Names. Those of no flow are ignored.")


class GroupSpec(_RequestBody):
    """Flows that share as one. Null puts a field back to its default."""

    weight: Weight | None = Field(default=None, description="Their joint share; 1 if unset.")
    limit: Rate | None = Field(default=None, description="The most that they get together.")


class GroupChange(GroupSpec):
    """Some of a group's fields."""

    name: UrlSafeName | None = Field(None, description="If given, it must be the name in the URL.")


class NamedGroup(GroupChange):
    """A group."""

    name: UrlSafeName = Field(description="A unique name.")

    def without_name(self) -> GroupSpec:
        """Return the group as it is stored, under its name."""
        return GroupSpec(weight=self.weight, limit=self.limit)


class PolicySpec(_RequestBody):
    """A policy and its options."""

    name: Name = Field(description="An installed policy.")
    options: dict[str, Any] = Field({})


# The configuration file. docs/deployment.md gives the meaning of each key.


class SwitchConfig(Entry):
    name: Name
    dpid: Annotated[int, BeforeValidator(_parse_dpid)]


class LinkConfig(Entry):
    src: Name = Field(alias="from")
    from_port: SwitchPort
    dst: Name = Field(alias="to")
    to_port: SwitchPort
    capacity: scenario.Capacity
    delay: scenario.Time = 0.0
    weight: scenario.Positive = 1.0
    reverse_weight: scenario.Positive | None = None
    directed: bool = False


class HostConfig(scenario.HostEntry):
    port: Annotated[SwitchPort, WrapValidator(_parse_host_port)]
    addresses: list[Prefix] = Field([])
    mac: Annotated[str, BeforeValidator(_parse_mac)] | None = None

    @field_validator("addresses", mode="before")
    @classmethod
    def _accept_one_or_more(cls, given: Any) -> Any:
        if given == []:
            raise ValueError("must not be empty")
        return [given] if isinstance(given, str) else given


class TlsConfig(Entry):
    certificate: Name
    key: Name


class MutualTlsConfig(TlsConfig):
    ca: Name


class OpenFlowConfig(Entry):
    listen: Endpoint = (_LOOPBACK, 6653)
    tls: MutualTlsConfig | None = None


class HttpConfig(Entry):
    listen: Endpoint = (_LOOPBACK, 8080)
    token_file: Name | None = None
    require_token: bool = True
    tls: TlsConfig | None = None


class ConfigFile(Entry):
    switches: list[SwitchConfig]
    links: list[LinkConfig] = Field([])
    hosts: list[HostConfig]
    flows: list[FlowSpec] = Field([])
    groups: dict[UrlSafeName, GroupSpec] = Field({})
    routing: scenario.RoutingText = "shortest"
    policy: Name = "maxmin"
    options: dict[Name, dict[str, Any]] = Field({})
    headroom: float = Field(DEFAULT_HEADROOM, ge=0, lt=1)
    frame: int = Field(FULL_FRAME, ge=64, le=1 << 20)
    enforce: Enforce = "queue"
    forwarding: Forwarding = "fairmeter"
    live: bool = False
    interval: scenario.Time = Field(1.0, ge=0.05, le=3600)
    policy_timeout: scenario.Time = Field(30.0, ge=0.1, le=60)  # no write waits for longer
    openflow: OpenFlowConfig = OpenFlowConfig()
    http: HttpConfig = HttpConfig()
    state: Name | None = None


def validate(model: type[_Model], document: Document) -> _Model:
    """Check a document's keys, types and units, and return it as a `model`."""
    try:
        return model.model_validate(document.data)
    except ValidationError as error:
        raise validation_error(model, document, error.errors()) from None


def validation_error(model: type[BaseModel], document: Document, faults: Sequence[Fault]) -> InputError:
    """Turn the most useful of pydantic's `faults` into an error, worded as for a scenario file."""
    fault = first_fault_to_report(faults)
    place = tuple(fault["loc"])
    if fault["type"] != "extra_forbidden":
        return document.error(place, cause_of(fault))
    key = str(place[-1])
    allowed = sibling_keys(model, place)
    if "match" in allowed and key in Match.model_fields:
        return document.error(place, "unknown key; it belongs under match")
    return document.error(place, f"unknown key; {suggest(key.lower(), allowed)}")
