"""An os-ken app that has each switch forward as a plain bridge."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import handler, ofp_event


class Bridge(OSKenApp):
    OFP_VERSIONS = (4,)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def on_switch_features(self, event):
        switch = event.msg.datapath
        ofp, parser = switch.ofproto, switch.ofproto_parser
        forward = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(ofp.OFPP_NORMAL)])
        switch.send_msg(parser.OFPFlowMod(switch, priority=1, instructions=[forward]))
        self.logger.info("bridging switch %d", switch.id)
