"""One batched loop, the methods that it drives, and their derivatives."""
