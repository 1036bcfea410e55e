"""A site reads these settings too: its policy, its reading options, and a study's columns."""
