"""Bring any export to a float graph in which each weight feeds a MatMul, Gemm or Gather."""
