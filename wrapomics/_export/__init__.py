"""Hand a scanned study to a differential test: its design, a script for limma, and a paragraph of methods."""
