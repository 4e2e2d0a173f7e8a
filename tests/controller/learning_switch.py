"""A reactive learning switch on os-ken, as a program: `learning_switch.py PORT FILE`.

It avoids loops by ignoring the ports that FILE lists, as `dpid:port`. When that changes, it forgets what it has learnt.
"""

import sys
import time
from pathlib import Path

from os_ken import cfg
from os_ken.base import app_manager
from os_ken.controller import controller, handler, ofp_event  # noqa: F401  the second registers the options
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

COOKIE = 0x77


class LearningSwitch(app_manager.OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.switches = {}
        self.ports = {}  # by datapath id and MAC address
        self.blocked = []

    def add_rule(self, switch, priority, match, port):
        actions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port, 0xFFFF)])]
        switch.send_msg(parser.OFPFlowMod(switch, COOKIE, priority=priority, match=match, instructions=actions))

    def reset(self, blocked):
        self.ports = {}
        self.blocked = blocked
        for switch in list(self.switches.values()):
            everywhere = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
            switch.send_msg(parser.OFPFlowMod(switch, COOKIE, 2**64 - 1, command=ofp.OFPFC_DELETE, **everywhere))
            self.add_rule(switch, 0, parser.OFPMatch(), ofp.OFPP_CONTROLLER)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def connected(self, event):
        switch = self.switches[event.msg.datapath_id] = event.msg.datapath
        self.add_rule(switch, 0, parser.OFPMatch(), ofp.OFPP_CONTROLLER)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def packet_in(self, event):
        switch = event.msg.datapath
        in_port = event.msg.match["in_port"]
        frame = bytes(event.msg.data)
        if f"{switch.id}:{in_port}" in self.blocked:
            return
        dst = frame[:6].hex(":")
        src = frame[6:12].hex(":")
        self.ports[switch.id, src] = in_port
        port = self.ports.get((switch.id, dst), ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            self.add_rule(switch, 32768, parser.OFPMatch(in_port=in_port, eth_src=src, eth_dst=dst), port)
        actions = [parser.OFPActionOutput(port)]
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, actions, frame))


if __name__ == "__main__":
    cfg.CONF(args=["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", sys.argv[1]], default_config_files=[])
    manager = app_manager.AppManager.get_instance()
    manager.load_apps([__file__])
    manager.instantiate_apps(**manager.create_contexts())
    app = manager.applications["LearningSwitch"]
    while True:
        blocked = Path(sys.argv[2]).read_text().split()
        if blocked != app.blocked:
            app.reset(blocked)
        time.sleep(0.05)
