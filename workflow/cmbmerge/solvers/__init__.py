"""Dense and matrix-free linear algebra over the operators of the model."""
