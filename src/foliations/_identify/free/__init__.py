"""The route of data without measured inputs: runs of a state, decays, and ambient motion."""
