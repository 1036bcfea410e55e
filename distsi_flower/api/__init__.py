"""With these functions and classes, Python users analyse tables of their own."""
