# The paper's scenario 2, with 20 groups of 5 columns and the `groups` rule.
design: {kind: paper, group_size: 5, sites: 2, selecting_rows: 8000, held_out_rows: 2000}
vary:
  strength: [0.3, 0.5, 0.7, 0.9]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
