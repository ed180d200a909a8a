"""Making starting weights: from ground with a known truth, or without a truth from a user's own pair."""
