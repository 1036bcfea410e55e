"""The centre makes the design that the sites share from their descriptions."""
