"""Catalogs, configuration files and result files."""
