"""BIDS datasets, derivatives and Stats Models."""
