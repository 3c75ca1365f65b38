"""Formats whose nodes do not form an open chain: rings and trees."""
