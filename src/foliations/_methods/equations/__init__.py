"""Models computed from a vector field or a map, as power series about the torus."""
