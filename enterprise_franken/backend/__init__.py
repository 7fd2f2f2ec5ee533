"""An enterprise PTA -> a plan of arrays -> JAX kernels."""
