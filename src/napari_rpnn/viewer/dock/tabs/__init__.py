"""The tabs of the dock, one module each."""
