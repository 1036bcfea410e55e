"""What passes through Flower: the app, its run config, its messages and its output."""
