# The paper's scenario 1, with 20 groups of 5 columns and the `groups` rule.
design: {kind: paper, group_size: 5, selecting_rows: 8000, held_out_rows: 1000, strength: 0.1}
vary:
  sites: [2, 4, 6, 8]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
