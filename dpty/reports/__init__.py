"""Self-contained HTML pages about results, and whether to trust them."""
