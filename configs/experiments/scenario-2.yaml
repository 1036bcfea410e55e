# The paper's scenario 2. Stronger and stronger signals.
design: {kind: paper, sites: 2, selecting_rows: 8000, held_out_rows: 2000}
vary:
  family: [gaussian, binomial]
  strength: [0.3, 0.5, 0.7, 0.9]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
