"""Runs the pure model as compiled programs, in tiles, on devices and threads."""
