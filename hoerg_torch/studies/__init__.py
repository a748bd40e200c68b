"""Monte Carlo studies: plan chunks, run them, store, summarise and plot."""
