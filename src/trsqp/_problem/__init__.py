"""Stating a problem: the protocol, its limits, and checked evaluation."""
