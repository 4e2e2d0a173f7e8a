# A link of the Abilene backbone fails and returns under six flows.
#   fairmeter run examples/link-failure.yaml
topology: {source: sndlib/abilene, capacity: 10}
flows:
  - {src: STTLng, dst: NYCMng}
  - {src: DNVRng, dst: CHINng}
  - {src: SNVAng, dst: IPLSng}
  - {src: LOSAng, dst: WASHng}
  - {src: HSTNng, dst: ATLAM5}
  - {src: NYCMng, dst: DNVRng}
events:
  - {at: 4, link_down: [DNVRng, KSCYng]}
  - {at: 8, link_up: [DNVRng, KSCYng]}
