"""Keep a model current without its history: accept a change, extend it, or shift it."""
