"""What a run found, as plain records. Their views are in `_output`."""
