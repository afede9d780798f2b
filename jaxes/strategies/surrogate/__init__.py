"""The parts of `SurrogateCMA`."""
