"""The torch engine: the definition of a simulation, and the path for any device."""
