"""Runnable training programs. See docs/training.md."""
