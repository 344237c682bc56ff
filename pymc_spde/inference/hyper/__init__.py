"""Across the values of θ."""
