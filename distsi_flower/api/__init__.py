"""The functions and classes with which Python users run an analysis on tables of their own."""
