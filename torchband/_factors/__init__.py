"""Named factors, their levels, and the columns that terms make of them."""
