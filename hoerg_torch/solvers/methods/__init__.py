"""One file for each way of taking a step."""
