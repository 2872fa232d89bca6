"""Polynomial foliations, from data or from equations."""
