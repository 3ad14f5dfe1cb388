"""What `diagnostics=True` adds to a filter."""
