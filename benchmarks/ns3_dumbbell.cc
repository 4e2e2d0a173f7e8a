// The baseline of virtual_time.py: ns-3 simulates two cubic flows through one bottleneck with a round trip of 30 ms.
// The sockets' buffers keep the link full, and its queue is long enough to lose nothing.
//
// Usage: ns3_dumbbell MBPS SECONDS. It prints the Mbit/s of payload that arrived.
#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>

#include <iostream>
#include <string>

using namespace ns3;

constexpr uint32_t kSegmentBytes = 1448;
constexpr double kBufferSeconds = 0.02;  // of the bottleneck's rate, for each socket
constexpr uint64_t kAccessFactor = 10;   // the hosts' links are so many times as fast
constexpr uint16_t kFirstPort = 5001;
constexpr int kFlows = 2;

// Joins two nodes, and returns the second one's address.
Ipv4Address Join(Ptr<Node> from, Ptr<Node> to, uint64_t bitRate, Time delay, const char* subnet) {
  PointToPointHelper wire;
  wire.SetDeviceAttribute("DataRate", DataRateValue(DataRate(bitRate)));
  wire.SetChannelAttribute("Delay", TimeValue(delay));
  NetDeviceContainer ends = wire.Install(from, to);
  TrafficControlHelper fifo;
  fifo.SetRootQueueDisc("ns3::FifoQueueDisc", "MaxSize", StringValue("100000p"));
  fifo.Install(ends);
  return Ipv4AddressHelper(subnet, "255.255.255.0").Assign(ends).GetAddress(1);
}

int main(int argc, char** argv) {
  if (argc != 3) {
    std::cerr << "usage: ns3_dumbbell MBPS SECONDS\n";
    return 2;
  }
  const uint64_t bitRate = std::stod(argv[1]) * 1e6;
  const double seconds = std::stod(argv[2]);
  const UintegerValue bufferBytes(bitRate / 8 * kBufferSeconds);
  Config::SetDefault("ns3::TcpL4Protocol::SocketType", TypeIdValue(TcpCubic::GetTypeId()));
  Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(kSegmentBytes));
  Config::SetDefault("ns3::TcpSocket::SndBufSize", bufferBytes);
  Config::SetDefault("ns3::TcpSocket::RcvBufSize", bufferBytes);

  Ptr<Node> sender = CreateObject<Node>(), left = CreateObject<Node>();
  Ptr<Node> right = CreateObject<Node>(), receiver = CreateObject<Node>();
  InternetStackHelper().InstallAll();
  Join(sender, left, kAccessFactor * bitRate, Seconds(0), "10.0.0.0");
  Join(left, right, bitRate, MilliSeconds(15), "10.0.1.0");
  const Ipv4Address destination = Join(right, receiver, kAccessFactor * bitRate, Seconds(0), "10.0.2.0");
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();

  ApplicationContainer sinks;
  for (int flow = 0; flow < kFlows; flow++) {
    const InetSocketAddress address(destination, kFirstPort + flow);
    sinks.Add(PacketSinkHelper("ns3::TcpSocketFactory", address).Install(receiver));
    BulkSendHelper source("ns3::TcpSocketFactory", address);
    source.SetAttribute("SendSize", UintegerValue(kSegmentBytes));
    source.Install(sender);
  }

  Simulator::Stop(Seconds(seconds));
  Simulator::Run();
  uint64_t arrivedBytes = 0;
  for (int flow = 0; flow < kFlows; flow++) {
    arrivedBytes += DynamicCast<PacketSink>(sinks.Get(flow))->GetTotalRx();
  }
  std::cout << arrivedBytes * 8 / seconds / 1e6 << "\n";
}
