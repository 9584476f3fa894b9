"""What the commands do: the streaming loop, and all that is made from its checkpoint."""
