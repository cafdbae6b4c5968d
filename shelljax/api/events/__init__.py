"""From rows in alarm to events."""
