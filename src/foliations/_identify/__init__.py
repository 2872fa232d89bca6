"""The route from data to a model."""
