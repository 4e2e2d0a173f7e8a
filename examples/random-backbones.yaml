# A scale-free network with gravity traffic. Neither states a seed, so `fairmeter sweep` draws both anew for each
# of its own.
topology:
  source: barabasi-albert,6,capacity=5
flows: gravity,total=60M
