# The paper's first example, in which naive intervals cover too seldom.
design: {kind: paper, sites: 2, selecting_rows: 2000, held_out_rows: 1000, strength: 0.1}
methods: [paper, mle, window, splitting, naive]
runs: 500
seed: 0
