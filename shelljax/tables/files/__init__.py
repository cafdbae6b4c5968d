"""From a file's bytes to chunks of rows. `table.py` lists the steps."""
