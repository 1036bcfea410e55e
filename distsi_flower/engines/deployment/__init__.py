"""A deployment has Flower's SuperLink behind nginx, and a guarded SuperNode at each site."""
