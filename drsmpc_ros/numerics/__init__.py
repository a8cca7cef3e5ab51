"""Linear algebra, polyhedra and the least-distance solver. Knows nothing of control."""
