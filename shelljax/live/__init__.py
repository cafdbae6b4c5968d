"""What a running watch needs of the world: a broker, a journal, metrics and requests."""
