"""`python -m distsi_flower` is the `distsi` command."""

from distsi_flower.cli import main

main()
