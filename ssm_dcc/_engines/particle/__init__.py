"""Engines that estimate the likelihood with a bootstrap particle filter."""
