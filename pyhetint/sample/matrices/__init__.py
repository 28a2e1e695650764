"""Covariate terms as model matrices."""
