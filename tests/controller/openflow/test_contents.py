"""The parser of rules and meters, on entries that the framework has encoded."""

import struct

import pytest
from fake_switches import METER_FLAGS, FakeDatapath, flow_stats, flow_stats_of, meter_config

from fairmeter.controller._openflow._contents import SwitchContents
from fairmeter.controller._openflow._runtime import ofp, parser
from fairmeter.controller._rules._tables import ALTERED, HAND_BACK, NORMAL, OWNER, Meter, Rule, RuleKey, overlaid

DPID = 7
LABEL = "fa:1e:00:00:00:09"
KEY = RuleKey(DPID, 1000, (("in_port", 1),))
METER = Meter((DPID, 32768), rate=5000, burst=500)
OUTPUT = parser.OFPActionOutput(2)


def parse(rules=(), meters=()):
    contents = SwitchContents(DPID)
    contents.read(rules, meters)
    return contents


def apply_actions(*actions):
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, list(actions))


def flow_mod(*instructions, cookie=OWNER, **settings):
    match = parser.OFPMatch(**dict(KEY.match))
    return parser.OFPFlowMod(
        FakeDatapath, cookie=cookie, priority=KEY.priority, match=match, instructions=list(instructions), **settings
    )


@pytest.mark.parametrize(
    "match",
    [
        (),
        (("in_port", 0xFFFFFFFE),),
        (("eth_src", ("fa:1e:00:00:00:00", "ff:ff:00:00:00:00")),),
        (("eth_type", 0x800), ("ip_proto", 17), ("ipv4_dst", ("10.1.0.0", "255.255.0.0")), ("udp_src", (2, 6))),
        (("eth_type", 0x86DD), ("ipv6_dst", ("fd00::", "ffff:ffff::")), ("ipv6_src", "fd00::1")),
    ],
)
def test_every_rule_that_we_write_is_read_back(match):
    key = KEY._replace(match=match)
    metered = Rule(key, OWNER + 1, output=3, label=LABEL, meter=32768)
    assert overlaid(metered).output == HAND_BACK
    for rule in (Rule(key, OWNER), Rule(key, OWNER, NORMAL), metered, overlaid(metered)):
        assert parse([flow_stats(rule)]).rules == {rule.key: rule}


@pytest.mark.parametrize(
    "message",
    [
        flow_mod(apply_actions(OUTPUT), idle_timeout=5),
        flow_mod(apply_actions(OUTPUT), hard_timeout=5),
        flow_mod(apply_actions()),
        flow_mod(apply_actions(OUTPUT, parser.OFPActionOutput(3))),
        flow_mod(apply_actions(parser.OFPActionDecNwTtl(), OUTPUT)),
        flow_mod(apply_actions(parser.OFPActionSetField(eth_dst=LABEL), OUTPUT)),
        flow_mod(apply_actions(parser.OFPActionSetField(eth_src=LABEL))),
        flow_mod(apply_actions(OUTPUT), parser.OFPInstructionGotoTable(1)),
        flow_mod(parser.OFPInstructionActions(ofp.OFPIT_WRITE_ACTIONS, [OUTPUT])),
    ],
)
def test_a_rule_that_we_would_not_have_written_is_altered(message):
    assert parse([flow_stats_of(message)]).rules == {KEY: Rule(KEY, OWNER, ALTERED)}


def test_an_unknown_action_in_a_foreign_rule_hides_no_other_rule():
    unknown = parser.OFPActionExperimenterUnknown(0x123456, data=bytes(8))
    rule = Rule(KEY._replace(priority=5), OWNER, output=2)
    contents = parse([flow_stats_of(flow_mod(apply_actions(unknown), cookie=0x77)) + flow_stats(rule)])
    assert contents.foreign == {KEY}
    assert contents.rules == {rule.key: rule}


def test_ages_and_counters_are_no_change_but_all_else_is():
    message = flow_mod(apply_actions(OUTPUT))
    contents = parse([flow_stats_of(message)], [meter_config(METER)])
    older = flow_stats_of(flow_mod(apply_actions(OUTPUT)), seconds=9, packets=100)
    assert not contents.read([older], [meter_config(METER)])
    assert contents.read([older], [meter_config(METER._replace(burst=501))])
    assert contents.meters[METER.key].burst == 501
    assert contents.read([], [meter_config(METER._replace(burst=501))])
    assert not contents.rules


def test_only_meters_with_our_ids_are_read():
    others = [meter_config(METER._replace(key=(DPID, meter_id))) for meter_id in (1, 32767, 65536)]
    assert parse(meters=[*others, meter_config(METER)]).meters == {METER.key: METER}


def band(kind):
    return struct.pack("!HHII4x", kind, 16, METER.rate, METER.burst)


@pytest.mark.parametrize(
    ("flags", "bands"),
    [
        (ofp.OFPMF_PKTPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS, band(ofp.OFPMBT_DROP)),
        (METER_FLAGS, b""),
        (METER_FLAGS, band(ofp.OFPMBT_DSCP_REMARK)),
        (METER_FLAGS, band(ofp.OFPMBT_DROP) + band(ofp.OFPMBT_DROP)),
    ],
)
def test_a_meter_of_another_kind_has_no_rate(flags, bands):
    odd = struct.pack("!HHI", 8 + len(bands), flags, 40000) + bands
    expected = {(DPID, 40000): Meter((DPID, 40000), 0, 0), METER.key: METER}
    assert parse(meters=[odd, meter_config(METER)]).meters == expected
    assert parse(meters=[meter_config(METER), odd]).meters == expected
