"""The one filter loop, and the recipes and plans by which an algorithm plugs into it."""
