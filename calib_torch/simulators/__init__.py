"""Everything that can stand as the simulator of a source."""
