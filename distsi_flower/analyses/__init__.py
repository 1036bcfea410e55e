"""Each analysis is worked out beside the fit, and has a section of the report."""
