"""Finding out whether light is a model's problem, and what helps."""
