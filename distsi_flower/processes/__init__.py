"""This package supervises child processes, in an environment where they contact nobody."""
