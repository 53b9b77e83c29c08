"""`fit_model`: maximum likelihood for a model that the user writes."""
