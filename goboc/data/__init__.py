"""Examples for a model: reading them from files, tokenizing and dividing them."""
