"""Simulated scenes for the untrained estimators, and the recipe that chose their defaults."""
