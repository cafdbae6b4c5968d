"""The model file. docs/model-file.md gives the format."""
