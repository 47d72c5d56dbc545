"""Shapes and small constants as they are on every input: the proofs that fusion rests on."""
