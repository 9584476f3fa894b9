"""The files that sdmd writes, and reads back."""
