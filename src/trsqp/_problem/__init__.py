"""Stating a problem: the protocol, its bounds, and checked evaluation."""
