"""Graph passes by stage, and the analyses that they share. The graph is valid between any two."""
