"""This package reads and checks a site's table. No message raised here may hold a cell's value."""
