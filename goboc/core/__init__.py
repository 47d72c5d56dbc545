"""What every other part builds on: the method, the ops, files, sessions and errors."""
