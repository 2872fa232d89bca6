"""Amplitude laws, fitted to the free decays of a raw record."""
