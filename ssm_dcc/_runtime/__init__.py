"""What every layer needs: compilation, parallel tasks and random state."""
