"""From laboratory files to trajectories: bytes, tables, columns, runs, and one clock."""
