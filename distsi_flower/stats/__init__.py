"""The statistics take arrays and return arrays. `docs/method.md` gives the mathematics."""
