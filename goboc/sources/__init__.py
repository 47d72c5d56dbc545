"""Where a model comes from: an exported folder, or the Hugging Face hub."""
