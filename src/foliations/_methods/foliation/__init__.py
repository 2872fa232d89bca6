"""The method of arXiv:2403.14514: polynomial foliations (U, R) and (V, S), fitted to runs of a state."""
