# The paper's scenario 1. Eight thousand selecting rows, shared among more and more sites.
design: {kind: paper, selecting_rows: 8000, held_out_rows: 1000, strength: 0.1}
vary:
  family: [gaussian, binomial]
  sites: [2, 4, 6, 8]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
