# The paper's scenario 3, with 20 groups of 5 columns and the `groups` rule.
design: {kind: paper, group_size: 5, sites: 3, selecting_rows: 6000, strength: 0.5}
vary:
  held_out_rows: [250, 500, 1000, 2000]
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
