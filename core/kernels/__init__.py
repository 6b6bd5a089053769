"""The compiled inner loops. Each names its plain version; docs/contributing.md describes their layout."""
