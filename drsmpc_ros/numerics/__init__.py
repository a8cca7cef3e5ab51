"""Linear algebra, ranks, polyhedra, caches and QP solvers. Knows nothing of control."""
