# The paper's comparison on one table of 100 rows and 200 columns.
design: {kind: lottery, rows: 100, columns: 200, signals: 20, repeats: 5, level: 0.1}
vary:
  share: [0.5, 0.6, 0.7, 0.8, 0.9]
methods: [lottery, multi-splitting, multi-carving]
runs: 500
fewer_runs: {multi-carving: 50}
seed: 0
