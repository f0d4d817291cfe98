"""Binaries, their populations and the stochastic background."""
