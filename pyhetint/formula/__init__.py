"""From a formula's text to a specification. Only this layer touches formulaic and patsy."""
