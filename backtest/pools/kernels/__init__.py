"""The compiled loops. Importing any module here loads numba, so callers import them where they are used."""
