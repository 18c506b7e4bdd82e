"""Cosmic rays: how they are found, told from light and masked."""
