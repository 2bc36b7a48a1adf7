"""Readers and writers of outside formats. They know nothing of the configuration's models."""
