# SNDlib's Abilene backbone, with traffic that runs mostly from west to east. Long flows compete with short
# ones, and the shortest paths leave other links idle, so the policies disagree.
topology:
  source: sndlib/abilene
  capacity: 10
flows:
  - {name: Seattle→New York, src: STTLng, dst: NYCMng}
  - {name: Seattle→Chicago, src: STTLng, dst: CHINng}
  - {name: Sunnyvale→Chicago, src: SNVAng, dst: CHINng}
  - {name: Sunnyvale→Kansas City, src: SNVAng, dst: KSCYng}
  - {name: Denver→Washington, src: DNVRng, dst: WASHng}
  - {name: Denver→Indianapolis, src: DNVRng, dst: IPLSng}
  - {name: Kansas City→New York, src: KSCYng, dst: NYCMng}
  - {name: Indianapolis→Chicago, src: IPLSng, dst: CHINng}
  - {name: Chicago→New York, src: CHINng, dst: NYCMng}
  - {name: Los Angeles→Houston, src: LOSAng, dst: HSTNng}
  - {name: Washington→Los Angeles, src: WASHng, dst: LOSAng}
  - {name: Atlanta→Houston, src: ATLAng, dst: HSTNng}
