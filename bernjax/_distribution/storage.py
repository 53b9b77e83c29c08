"""The JSON file that holds a distribution."""
