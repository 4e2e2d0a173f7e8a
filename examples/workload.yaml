# 500 transfers with heavy-tailed sizes, between any two switches of a ring, at half of what its links can carry.
topology: {source: "ring,6,capacity=10"}
workloads:
  - {load: 50%, count: 500, sizes: "pareto,mean=80kB,shape=1.5,max=2MB"}
