"""Everything that relies on how JAX and NumPyro work inside, and not on their public interface."""
