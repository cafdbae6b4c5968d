"""From lines and messages to records, then to readings, and then to rows."""
