"""Scores and estimands: every effect is an estimate with cluster-level influence values."""
