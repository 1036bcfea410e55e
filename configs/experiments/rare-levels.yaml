# Rare levels with large effects. With 5 rare flags a site leaves their patients out, and with 40
# it masks them.
design: {kind: rare}
vary:
  family: [gaussian, binomial]
  flags: [5, 40]
methods: [mle, window, splitting, naive]
runs: 500
seed: 0
