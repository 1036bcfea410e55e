"""These modules show results as text, pages and plots."""
