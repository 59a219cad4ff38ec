"""Losses, proximal maps and step rules that every kind of problem shares."""
