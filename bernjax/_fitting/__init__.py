"""From a sample to the chosen solution: options, the search over degrees, and how it is run."""
