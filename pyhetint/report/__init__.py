"""Summaries, tables, diagnostics and plots."""
