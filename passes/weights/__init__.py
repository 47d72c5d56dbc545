"""Find a graph's weights, give each a bit width, quantize them and rewrite their readers."""
