"""Models of the candidates' means, behind one protocol."""
