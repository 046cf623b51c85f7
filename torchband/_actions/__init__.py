"""What a policy may choose from: the unit ball or a list of arms."""
