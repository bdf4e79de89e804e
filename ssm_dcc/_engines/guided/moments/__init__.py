"""The guided filters for draws that are not normal, such as those of counts."""
