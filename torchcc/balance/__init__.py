"""Chromatic adaptation, white balance and multi-color balance."""
