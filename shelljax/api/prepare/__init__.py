"""From users' frames and arrays to checked batches of rows."""
