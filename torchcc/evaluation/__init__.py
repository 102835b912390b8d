"""Ranking estimators on images whose lights are known."""
