"""The compiled parts of the extensions. Importing one loads numba."""
