"""Where a set of effects comes from: one fit, or arithmetic on the estimates of several."""
