# SNDlib's Abilene backbone, with twelve streams of 4 Mbit/s that run mostly from west to east. Each sends the same under
# every policy. Their shortest paths cannot carry them all, while other links are idle, so the policies disagree.
topology:
  source: sndlib/abilene
  capacity: 10
flows:
  - {name: Seattle→New York, src: STTLng, dst: NYCMng, demand: 4}
  - {name: Seattle→Chicago, src: STTLng, dst: CHINng, demand: 4}
  - {name: Sunnyvale→Chicago, src: SNVAng, dst: CHINng, demand: 4}
  - {name: Sunnyvale→Kansas City, src: SNVAng, dst: KSCYng, demand: 4}
  - {name: Denver→Washington, src: DNVRng, dst: WASHng, demand: 4}
  - {name: Denver→Indianapolis, src: DNVRng, dst: IPLSng, demand: 4}
  - {name: Kansas City→New York, src: KSCYng, dst: NYCMng, demand: 4}
  - {name: Indianapolis→Chicago, src: IPLSng, dst: CHINng, demand: 4}
  - {name: Chicago→New York, src: CHINng, dst: NYCMng, demand: 4}
  - {name: Los Angeles→Houston, src: LOSAng, dst: HSTNng, demand: 4}
  - {name: Washington→Los Angeles, src: WASHng, dst: LOSAng, demand: 4}
  - {name: Atlanta→Houston, src: ATLAng, dst: HSTNng, demand: 4}
