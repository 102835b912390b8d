"""Colour statistics, and the maps that give one image those of another."""
