"""The design that the sites share, which the centre makes from their descriptions."""
