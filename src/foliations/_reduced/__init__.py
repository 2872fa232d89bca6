"""The protocol of a reduced model, and the kinds that meet it."""
