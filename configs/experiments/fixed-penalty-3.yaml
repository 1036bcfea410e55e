# Scenario 3 with the fewest held-out rows, at a fixed penalty.
design: {kind: paper, sites: 3, selecting_rows: 6000, held_out_rows: 250, strength: 0.5, multiplier: 1.5}
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
