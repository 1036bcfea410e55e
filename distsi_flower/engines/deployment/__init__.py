"""Flower's Deployment Engine: a SuperLink behind nginx, and a guarded SuperNode at each site."""
