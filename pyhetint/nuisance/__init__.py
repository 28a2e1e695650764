"""Propensity and outcome models behind two protocols, and cross-fitting."""
