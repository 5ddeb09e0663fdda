"""Weighted-sum-rate methods."""
