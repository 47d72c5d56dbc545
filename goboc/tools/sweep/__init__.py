"""`goboc.sweep`: one model on many machines."""
