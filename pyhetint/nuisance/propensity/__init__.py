"""Estimated propensities: each unit's probability of each cell."""
