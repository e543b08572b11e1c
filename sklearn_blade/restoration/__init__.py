"""Transformers that need no fit: a shipped bank, alone or beside data terms."""
