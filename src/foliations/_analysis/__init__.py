"""Invariant manifold, normal form, backbone and errors."""
