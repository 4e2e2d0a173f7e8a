from mininet.topo import Topo


class Net(Topo):
    def build(self):
        s = self.addSwitch("s1")
        for i in (1, 2):
            self.addLink(self.addHost(f"h{i}", ip=f"10.0.{i}.10/24"), s, bw=10)


topos = {"net": Net}
