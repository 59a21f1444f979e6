"""The ways to draw one column given others."""
