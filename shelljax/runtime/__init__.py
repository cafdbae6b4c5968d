"""The host layer: names, units, tiles, devices, events and files around the pure monitor."""
