"""`make bench`: each piece of work beside its peer. `docs/speed.md` gives the method."""
