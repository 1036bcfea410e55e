"""This package holds what crosses the wire between the centre and a site, and nothing else."""
