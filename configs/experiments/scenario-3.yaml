# The paper's scenario 3. More and more held-out rows.
design: {kind: paper, sites: 3, selecting_rows: 6000, strength: 0.5}
vary:
  family: [gaussian, binomial]
  held_out_rows: [250, 500, 1000, 2000]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
