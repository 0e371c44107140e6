"""Each kind of result as a document of format 1, and back. docs/files.md is the specification."""
