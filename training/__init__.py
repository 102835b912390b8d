"""Recipes that make the shipped weights and tables, and the detector experiments."""
