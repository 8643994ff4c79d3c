"""The release. The build reads it from here, and a test holds CITATION.cff to it."""

__version__ = "0.3.0"
