"""Trajectories, embedding, readers and the pass over the data."""
