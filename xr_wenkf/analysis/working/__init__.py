"""The ensemble that the filter works on: transformed, and enlarged by an archive."""
