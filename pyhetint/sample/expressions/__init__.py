"""A formula's Python expressions, evaluated on the frame."""
