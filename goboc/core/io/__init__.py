"""Reading and writing models, text and manifests. A failed write loses nothing."""
