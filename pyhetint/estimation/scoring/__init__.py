"""From a component to its estimate and influence values. Start at ``scores``."""
