"""One object for each pair, and the work on the pair in view. Nothing here makes a widget."""
