"""One-sided expansions of each kind of operation along a ray."""
