# Scenario 1 with eight sites, at a fixed penalty that selects many terms.
design: {kind: paper, sites: 8, selecting_rows: 8000, held_out_rows: 1000, strength: 0.1, multiplier: 2}
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
