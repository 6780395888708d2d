"""A primal-dual interior-point method on σ alone, with matrix-free Newton steps."""
