"""The intermediate form: a tape of operations."""
