"""Reflectance estimation, rendering and relighting."""
