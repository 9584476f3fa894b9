"""The Python interface: the commands' engine, checkpoint and answers, for arrays."""
