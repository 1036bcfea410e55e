format: 1
design: {kind: unlike, rows: [150, 150]}
methods: [mle]
runs: 2
