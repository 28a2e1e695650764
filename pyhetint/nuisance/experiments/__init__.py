"""Known designs, whose propensities follow from the randomisation."""
