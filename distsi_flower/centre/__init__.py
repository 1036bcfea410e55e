"""This package is the centre's side of a study. Start reading at `algorithm`."""
