"""Tests that compare the data with what other assignments of the same design would have given."""

from pyhetint.inference.randomization.run import RandomizationTest, randomization_test

__all__ = ["RandomizationTest", "randomization_test"]
