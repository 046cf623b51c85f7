"""What every layer uses: checks of input, seeds, text and the names of the built-ins."""

__version__ = "0.1.0"
