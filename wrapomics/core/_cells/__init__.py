"""DetectDeviatingCells: classic DDC and FastDDC."""
