"""The ways from data or equations to a model. No method imports another."""
