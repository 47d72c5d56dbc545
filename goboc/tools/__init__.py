"""What works on a compiled model: one module for each public function."""
