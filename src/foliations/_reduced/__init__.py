"""The protocol of a reduced model, and the kinds of model that implement it."""
