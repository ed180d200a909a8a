"""The band loop, with nothing stored."""
