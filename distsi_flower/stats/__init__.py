"""The statistics: arrays in, arrays out. `docs/method.md` gives the mathematics."""
