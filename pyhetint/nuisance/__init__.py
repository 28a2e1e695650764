"""Propensity and outcome models behind two small protocols, and cross-fitting."""
