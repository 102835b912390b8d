"""Chromaticity, colour temperature and CIELAB."""
