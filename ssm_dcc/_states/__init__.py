"""The hidden states given all the data, and the labels of a finite chain's states."""
