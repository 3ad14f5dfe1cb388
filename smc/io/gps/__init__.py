"""GPS fixes, and the formats that hold them."""
