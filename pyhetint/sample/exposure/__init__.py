"""Who is whose neighbour, and each row's exposure."""
