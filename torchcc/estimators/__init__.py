"""Estimators: from an image to the colour of its light, one method a file."""
