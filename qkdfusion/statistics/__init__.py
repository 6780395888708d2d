"""From counts to a region of probabilities."""
