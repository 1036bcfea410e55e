"""This package has the results objects that users hold, with their DataFrames and their files."""
