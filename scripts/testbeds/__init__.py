"""The parts of scripts/testbed. They need only the standard library."""
