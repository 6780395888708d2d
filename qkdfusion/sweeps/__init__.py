"""Many rates in one run: locally, or on a cluster."""
