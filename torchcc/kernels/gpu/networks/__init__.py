"""The networks of the trained estimators."""
