# Scenario 2 with the strongest signals, at a fixed penalty.
design: {kind: paper, sites: 2, selecting_rows: 8000, held_out_rows: 2000, strength: 0.9, multiplier: 1}
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
