"""The supervision of child processes, and the environment in which they contact nobody."""
