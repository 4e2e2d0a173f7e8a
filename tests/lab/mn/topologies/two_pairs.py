from mininet.topo import Topo


class Net(Topo):
    def build(self):
        a, b = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(a, b, bw=3)
        for i, s in enumerate((a, a, b, b), 1):
            self.addLink(self.addHost(f"h{i}"), s, bw=12)


topos = {"net": Net}
