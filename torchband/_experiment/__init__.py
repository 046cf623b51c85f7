"""Ask and tell, for rewards from the real world."""
