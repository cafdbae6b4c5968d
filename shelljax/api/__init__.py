"""`Monitor`, `Fleet` and `Result`: frames and times to arrays, and arrays to named events."""
