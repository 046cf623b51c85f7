"""Action sets, and the policies that choose from them."""
