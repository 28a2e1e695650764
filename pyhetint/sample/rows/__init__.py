"""Which rows count, and in what part."""
