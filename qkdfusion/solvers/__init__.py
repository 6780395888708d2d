"""The back ends: the built-in solver, MOSEK Fusion, Clarabel and SCS."""
