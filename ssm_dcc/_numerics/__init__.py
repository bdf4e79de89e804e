"""Compiled building blocks: elementary and special functions, random bits and samplers."""
