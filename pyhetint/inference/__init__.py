"""Covariance estimators, intervals and hypotheses."""
