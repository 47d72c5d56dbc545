"""`goboc.compile`. Start at pipeline.py, which reads from top to bottom."""
