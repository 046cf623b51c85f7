"""Simulated worlds: what is on offer, what it returns, and what is true."""
