"""Text in, vectors out: `goboc.Encoder` and `goboc.embed`."""
