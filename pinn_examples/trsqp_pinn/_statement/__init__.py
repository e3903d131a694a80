"""Stating a problem: its equation, domain, conditions and data. It knows no network or method."""
