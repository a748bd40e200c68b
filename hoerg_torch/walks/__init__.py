"""From tensors to sequences of states, and back."""
