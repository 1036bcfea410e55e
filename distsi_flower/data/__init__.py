"""From a site's table to a design matrix. No message raised here may hold a cell's value."""
