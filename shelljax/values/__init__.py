"""The plain, immutable values that the other host packages pass to each other."""
