"""`goboc.Encoder` beside the libraries that people embed text with."""
