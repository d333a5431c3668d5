"""Studies to start from: the examples that ship, the paper's data and the paper's simulation."""
