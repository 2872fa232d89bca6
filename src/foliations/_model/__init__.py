"""The immutable result and its file format."""
