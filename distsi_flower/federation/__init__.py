"""This package has what a deployment keeps on disk. Nothing here starts a process."""
