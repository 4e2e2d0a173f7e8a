from mininet.topo import Topo


class Net(Topo):
    def build(self):
        s = self.addSwitch("s1")
        for i in (0, 1):
            self.addLink(self.addHost(f"h{i + 1}"), s, port2=i, bw=10)


topos = {"net": Net}
