"""The stages of training, and their order."""
