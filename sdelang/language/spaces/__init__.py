"""Candidate function spaces. Each file holds a space and the basis that data turn it into."""
