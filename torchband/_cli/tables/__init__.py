"""Tables as people save them. Nothing is dropped or guessed without a word."""
