"""From the intermediate form to vector machine code, and its cache."""
