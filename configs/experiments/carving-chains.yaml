# Whether multi-carving's chains are long enough: the same tables, with chains ten times as long.
design: {kind: lottery}
vary:
  chain_steps: [1500, 15000]
methods: [multi-carving]
runs: 10
seed: 0
