"""The standalone controller's queues, on real bridges that it did not create."""

import re
import signal
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import FAIRMETER, wait_for

pytestmark = pytest.mark.lab


def shaped(net):
    return set(re.findall(r"htb fa1e: dev (\S+)", net.run("tc qdisc show")))


def rates(net):
    return sorted(re.findall(r"class htb (?:1:1|fa1e:\w{3}) .*? rate (\S+)", net.run("tc class show dev s1-s2")))


def test_it_shapes_its_ports_spares_other_queues_and_removes_its_own(tmp_path):
    (config := tmp_path / "net.yaml").write_text(CONFIG)
    with closing(Deployment()) as net:
        net.run("tc qdisc add dev h2 root handle 7: tbf rate 3mbit burst 10k limit 10k")
        net.start(config)
        wait_for(lambda: shaped(net) == {"s1-s2", "s2-s1", "h1", "h3"})
        status, health = wait_for(lambda: (reply := net.ask("GET", "/health"))[1]["errors"] and reply)
        assert status == 503 and "h2 has a queue (tbf) that fairmeter did not make" in health["errors"][0]
        assert "tbf 7: dev h2" in net.run("tc qdisc show")
        net.run("tc qdisc del dev h2 root")
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert rates(net) == ["10Mbit", "9900Kbit"]

        config.write_text(CONFIG.replace("capacity: 10", "capacity: 20"))
        net.reload()
        assert rates(net) == ["19800Kbit", "20Mbit"]
        config.write_text(CONFIG + "enforce: meter\n")
        net.reload()
        assert not shaped(net)
        config.write_text(CONFIG)
        net.reload()
        assert net.command("controller", "--remove-queues", config)[0] == 2  # the running controller holds the store
        assert net.stop(signal.SIGTERM) == 0
        assert len(shaped(net)) == 5
        assert net.command("controller", "--remove-queues", config) == (
            0,
            "removed the queues of h1, h2, h3, s1-s2, s2-s1\n",
        )
        assert not shaped(net)


def test_it_refuses_without_the_right_and_names_a_bridge_out_of_reach(tmp_path):
    (config := tmp_path / "net.yaml").write_text(CONFIG)
    with closing(Deployment()) as net:
        with pytest.raises(Exception, match=r"enforce: queue needs the right .*\(CAP_NET_ADMIN\).* enforce: meter"):
            net.start(config, None, None, ["setpriv", "--bounding-set=-net_admin", FAIRMETER, "controller"])

        # From a namespace of its own, the controller hears the switches and cannot see their interfaces.
        net.run("ip link add near type veth peer name far")
        net.run("ip address add 10.9.0.1/24 dev near")
        net.run("ip link set near up")
        net.run("ip netns add apart")
        net.run("ip link set far netns apart")
        for step in ("address add 10.9.0.2/24 dev far", "link set far up", "link set lo up"):
            net.run(f"ip -n apart {step}")
        config.write_text(CONFIG + "openflow: {listen: '10.9.0.2:6653'}\n")
        net.start(config, None, None, ["ip", "netns", "exec", "apart", FAIRMETER, "controller"])
        net.point("s1 s2", "tcp:10.9.0.2:6653")
        wait_for(lambda: "switch s1 is out of reach, so its flows have no queues" in net.log())
        wait_for(lambda: any("rate=9900" in line for line in net.tables()))
        assert not shaped(net)
