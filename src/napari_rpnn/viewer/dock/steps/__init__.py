"""The path down the left of the dock: open, choose the area, run, read the verdict, export."""
