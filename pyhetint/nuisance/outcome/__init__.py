"""Outcome models: each unit's mean outcome in each cell."""
