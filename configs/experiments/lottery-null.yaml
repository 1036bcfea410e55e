# With no signal, family-wise control should reject anything in at most a tenth of the runs.
design: {kind: lottery, signals: 0, multiplier: 0.5, familywise: true, level: 0.1}
vary:
  knows_variance: [true, false]
  share: [0.5, 0.9]
methods: [lottery]
runs: 500
seed: 0
