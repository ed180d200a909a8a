"""Display: the panels of the pair in view, and what is drawn over them."""
