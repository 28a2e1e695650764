"""The caller's frame, from any library, as checked columns."""
