"""What the configuration, the store and requests may hold."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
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

from fairmeter._enforcement import Enforce
from fairmeter._errors import InputError
from fairmeter._policies import suggest
from fairmeter.controller._intent import DEFAULT_HEADROOM
from fairmeter.controller._rules import FULL_FRAME, LOCAL, Forwarding
from fairmeter.topos import _schema as scenario
from fairmeter.topos._input import Document
from fairmeter.topos._schema import Entry, Fault, cause_of, keys_beside, most_telling

_Model = TypeVar("_Model", bound=BaseModel)
MAX_BATCH = 20_000  # flows in one write
_FLOW_NAME = "[A-Za-z0-9][A-Za-z0-9_.:-]{0,63}"  # safe in a URL as it is


def _flow_name(name: str) -> str:
    if not re.fullmatch(_FLOW_NAME, name):
        raise ValueError("must be up to 64 letters, digits and _ . : - and start with a letter or a digit")
    return name


def _prefix(value: object) -> IPv4Network | IPv6Network:
    try:
        prefix = ip_network(str(value), strict=False)
    except ValueError:
        raise ValueError(f"expected an IP address or a prefix such as 10.0.1.0/24, not {value!r}") from None
    if "%" in str(value):
        raise ValueError(f"leave the interface out of {value}")
    if ip_address(address := str(value).partition("/")[0]) != prefix.network_address:
        raise ValueError(f"{value} is ambiguous; write {address} for one address, or {prefix} for all of them")
    return prefix


def _mac(value: object) -> str:
    if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", str(value).lower()):
        raise ValueError(f"expected a host's MAC address in quotes, such as '02:00:00:00:00:01', not {value!r}")
    return str(value).lower()


def _host_port(value: object, as_number: Callable[[object], int]) -> int:
    return LOCAL if str(value).upper() == "LOCAL" else as_number(value)


def port_bits(ports: int | str) -> tuple[int, int]:
    """A transport port, or a range such as `5000-5007`, as the value and the mask that match it."""
    found = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", str(ports))
    if not found or not (first := int(found[1])) <= (last := int(found[2] or first)) <= 0xFFFF:
        raise ValueError(f"expected a port up to 65535 or a range such as 5000-5007, not {ports!r}")
    spare = (1 << (first ^ last).bit_length()) - 1
    if (first & ~spare, first | spare) != (first, last):
        block = f"{first & ~spare}-{first | spare}"
        raise ValueError(f"a switch matches only aligned blocks of 2, 4, 8… ports; the least around {ports} is {block}")
    return first, 0xFFFF ^ spare


def _ports(value: Any) -> int | str:
    first, mask = port_bits(value)
    return first if mask == 0xFFFF else str(value)


def _dpid(value: object) -> int:
    if found := re.fullmatch(r"(?:0x|(?=.{16}$))([0-9a-fA-F]{1,16})|([0-9]{1,15})", str(value)):
        return int(found[1], 16) if found[1] else int(found[2])
    raise ValueError(f"expected 16 hex digits as Open vSwitch prints them, 0x2a or 42, not {value!r}")


def _endpoint(value: object) -> tuple[str, int]:
    host, _, port = str(value).rpartition(":")
    try:
        if 0 < int(port) <= 0xFFFF:
            return str(ip_address("127.0.0.1" if host in ("", "localhost") else host.strip("[]"))), int(port)
    except ValueError:
        pass
    raise ValueError(f"expected an IP address and a port, such as 127.0.0.1:8080, not {value!r}")


_QUANTITY = WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}]})
Name = Annotated[scenario.Name, WithJsonSchema({"type": "string"})]
FlowName = Annotated[str, AfterValidator(_flow_name), WithJsonSchema({"type": "string", "pattern": f"^{_FLOW_NAME}$"})]
Prefix = Annotated[IPv4Network | IPv6Network, BeforeValidator(_prefix), WithJsonSchema({"type": "string"})]
Ports = Annotated[int | str, BeforeValidator(_ports)]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00)]
Endpoint = Annotated[tuple[str, int], BeforeValidator(_endpoint)]


class _Body(Entry):
    # FastAPI gives a request's body an alias, and hides pydantic's warning about it only while it adds the route.
    model_config = ConfigDict(defer_build=False)


class Match(Entry):
    """Narrows a flow, which is otherwise all IP from its source's addresses to its destination's."""

    src: Prefix | None = Field(None, description="An address or a prefix behind the source host's port.")
    dst: Prefix | None = Field(None, description="An address or a prefix behind the destination host's port.")
    protocol: Literal["tcp", "udp", "icmp"] | None = None
    src_port: Ports | None = Field(None, description="A port, or an aligned block such as 5000-5007.")
    dst_port: Ports | None = Field(None, description="A port, or an aligned block such as 5000-5007.")

    @model_validator(mode="after")
    def _ports_need_a_protocol(self) -> Match:
        if self.protocol not in ("tcp", "udp") and (self.src_port, self.dst_port) != (None, None):
            raise ValueError("a port needs the protocol tcp or udp")
        return self


class FlowChange(_Body):
    """Some of a flow's fields. Null puts one back to its default, and `match` is replaced whole."""

    name: FlowName | None = Field(None, description="If given, it must be the name in the URL.")
    src: Name | None = Field(None, description="The host that sends.")
    dst: Name | None = Field(None, description="The host that receives.")
    demand: Annotated[scenario.Rate, _QUANTITY] | None = Field(
        None, description="The most that it may get: Mbit/s, or text such as `500 kbit/s`. By default, no bound."
    )
    weight: Annotated[scenario.Positive, _QUANTITY] | None = Field(None, description="Its relative share; 1 if unset.")
    minimum: Annotated[scenario.Rate, _QUANTITY] | None = Field(
        None, description="The least that it gets, or its demand if that is less."
    )
    priority: Annotated[scenario.Priority, WithJsonSchema({"type": "integer"})] | None = Field(
        None, description="A whole number; 0 if unset. Higher goes first."
    )
    group: FlowName | None = Field(None, description="The group whose flows share as one.")
    path: list[Name] | None = Field(None, description="The switches that it is pinned to.")
    match: Match | None = None
    burst: Annotated[scenario.Time, _QUANTITY] | None = Field(
        None, description="Its meter's bucket, in seconds of its rate. By default 1, or 0.1 if it matches only UDP."
    )


class FlowSpec(FlowChange):
    """Traffic from one host to another."""

    name: FlowName = Field(description="A unique name.")
    src: Name = Field(description="The host that sends.")
    dst: Name = Field(description="The host that receives.")

    def stated(self) -> dict[str, Any]:
        """The fields that are set, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)


def _within_limit(flows: object) -> object:
    if isinstance(flows, list) and len(flows) > MAX_BATCH:
        raise ValueError(f"{len(flows):,} flows are more than the limit of {MAX_BATCH:,} in one write")
    return flows


_Batch = Annotated[list[FlowSpec], Field(max_length=MAX_BATCH), BeforeValidator(_within_limit)]


class FlowSet(_Body):
    """All of the API's flows."""

    flows: _Batch


class FlowBatch(_Body):
    """Changes to many flows."""

    flows: _Batch = Field([], description="Each is added, or replaced whole.")
    remove: list[FlowName] = Field([], description="Names. Those of no flow are passed over.")


class GroupSpec(_Body):
    """Flows that share as one. Null puts a field back to its default."""

    weight: Annotated[scenario.Positive, _QUANTITY] | None = Field(None, description="Their joint share; 1 if unset.")
    limit: Annotated[scenario.Rate, _QUANTITY] | None = Field(None, description="The most that they get together.")

    def stated(self) -> dict[str, Any]:
        """The fields that are set, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)


class GroupChange(GroupSpec):
    """Some of a group's fields."""

    name: FlowName | None = Field(None, description="If given, it must be the name in the URL.")


class NamedGroup(GroupChange):
    """A group."""

    name: FlowName = Field(description="A unique name.")


class PolicySpec(_Body):
    """A policy and its options."""

    name: Name = Field(description="An installed policy.")
    options: dict[str, Any] = Field({})


class SwitchEntry(Entry):
    name: Name
    dpid: Annotated[int, BeforeValidator(_dpid)]


class LinkEntry(Entry):
    src: Name = Field(alias="from")
    from_port: SwitchPort
    dst: Name = Field(alias="to")
    to_port: SwitchPort
    capacity: scenario.Capacity
    delay: scenario.Time = 0.0
    directed: bool = False


class HostEntry(scenario.HostEntry):
    port: Annotated[SwitchPort, WrapValidator(_host_port)]
    addresses: list[Prefix] = Field([])
    mac: Annotated[str, BeforeValidator(_mac)] | None = None

    @field_validator("addresses", mode="before")
    @classmethod
    def _one_or_more(cls, given: Any) -> Any:
        if given == []:
            raise ValueError("must not be empty")
        return [given] if isinstance(given, str) else given


class TlsEntry(Entry):
    certificate: Name
    key: Name


class MutualTlsEntry(TlsEntry):
    ca: Name


class OpenFlowEntry(Entry):
    listen: Endpoint = ("127.0.0.1", 6653)
    tls: MutualTlsEntry | None = None


class HttpEntry(Entry):
    listen: Endpoint = ("127.0.0.1", 8080)
    token_file: Name | None = None
    tls: TlsEntry | None = None


class ConfigEntry(Entry):
    switches: list[SwitchEntry]
    links: list[LinkEntry] = Field([])
    hosts: list[HostEntry]
    flows: list[FlowSpec] = Field([])
    groups: dict[FlowName, GroupSpec] = Field({})
    routing: Literal["shortest", "ecmp"] = "shortest"
    policy: Name = "maxmin"
    options: dict[Name, dict[str, Any]] = Field({})
    headroom: float = Field(DEFAULT_HEADROOM, ge=0, lt=1)
    frame: int = Field(FULL_FRAME, ge=64, le=1 << 20)
    enforce: Enforce = "meter"
    forwarding: Forwarding = "fairmeter"
    live: bool = False
    interval: scenario.Time = Field(1.0, ge=0.05, le=3600)
    openflow: OpenFlowEntry = OpenFlowEntry()
    http: HttpEntry = HttpEntry()
    state: Name | None = None


def validate(model: type[_Model], document: Document) -> _Model:
    """Check a document's keys, types and units."""
    try:
        return model.model_validate(document.data)
    except ValidationError as error:
        raise first_fault(model, document, error.errors()) from None


def first_fault(model: type[BaseModel], document: Document, faults: Sequence[Fault]) -> InputError:
    """The most telling of pydantic's complaints about a document, in the words used for scenario files."""
    fault = most_telling(faults)
    place = tuple(fault["loc"])
    if fault["type"] == "extra_forbidden":
        known = keys_beside(model, place)
        inner = "match" in known and place[-1] in Match.model_fields
        cause = f"unknown key; {'it belongs under match' if inner else suggest(str(place[-1]).lower(), known)}"
    else:
        cause = cause_of(fault)
    return document.error(place, cause)
