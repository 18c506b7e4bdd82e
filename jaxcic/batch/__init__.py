"""Campaigns: many fits into one table, with a journal to resume from."""
