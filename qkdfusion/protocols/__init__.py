"""Bases and statistics of the protocols, and their closed-form rates. Nothing here knows a solver."""
