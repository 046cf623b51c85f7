"""Many trials at once, on either engine."""
