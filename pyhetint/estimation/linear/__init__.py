"""The linear summary: the best line through the cells. Start at ``linear``."""
