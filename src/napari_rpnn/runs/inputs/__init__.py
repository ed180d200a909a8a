"""What a run starts from: the pair, its recipe, and whether they are those of an earlier run."""
