"""A model as files for other programs: C source, and a co-simulation unit that holds it."""
