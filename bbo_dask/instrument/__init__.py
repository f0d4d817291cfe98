"""Orbits, links and TDI, noise and overlap functions."""
