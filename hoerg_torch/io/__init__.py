"""Files to tensors, graphs and sequences."""
