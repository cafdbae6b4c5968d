"""Check and time shelljax on whatever device JAX finds. `__main__.py` is the command."""
